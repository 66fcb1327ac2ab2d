// Opens the data, and keeps asking a server for new ticks.

import { openSignal, readAddress } from "./address.js";
import { showSignals } from "./controls.js";
import { showProblem } from "./dom.js";
import { showEmptiness } from "./panels/notes.js";
import { openSource } from "./source.js";
import { Viewer } from "./viewer.js";

const POLL_INTERVAL = 1000;
const LISTS_INTERVAL = 5000;
const NO_TICKS = { timeline: { tick: [] } };

/** Adds a server's new ticks to the known ones, without those that it has dropped. */
function extended(known, news) {
  const dropped = known.timeline.tick.filter((tick) => tick < (news.first ?? Infinity)).length;
  const columns = Object.entries(news.timeline).map(([name, added]) => [
    name,
    (known.timeline[name] ?? []).slice(dropped).concat(added),
  ]);
  return { ...news, timeline: Object.fromEntries(columns) };
}

/** Does the work once for a report, and again and again for a server. */
async function repeat(source, interval, work) {
  do {
    await work().catch(showProblem);
    await new Promise((resolve) => setTimeout(resolve, interval));
  } while (source.live);
}

async function start() {
  const source = await openSource(readAddress().state.signal);
  let overview = NO_TICKS;
  let viewer = null;
  await repeat(source, POLL_INTERVAL, async () => {
    let news = await source.overview(overview.timeline.tick.at(-1));
    // The folder was overwritten, so nothing that the page knows still holds.
    if (viewer && news.edition !== overview.edition) return location.reload();
    // Days have lost digits or regions, so what was read of them is out of date.
    if (viewer && news.aged !== overview.aged) {
      news = await source.overview();
      source.answers.clear();
      overview = NO_TICKS;
    }
    const changed = news.timeline.tick.length > 0 || news.first !== overview.first;
    overview = extended(overview, news);
    if (!viewer?.failed) showProblem(null);
    showSignals(overview, (signal) => openSignal(signal, viewer?.shown ?? readAddress().state));
    showEmptiness(overview, source.live);
    if (!overview.timeline.tick.length) return document.body.setAttribute("aria-busy", false);
    const first = !viewer;
    viewer ??= new Viewer(source);
    if (changed || viewer.failed) await viewer.setOverview(overview);
    if (first) repeat(source, LISTS_INTERVAL, () => viewer.loadLists());
  });
}

start().catch(showProblem);
