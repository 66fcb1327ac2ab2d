// Where the data comes from: the page itself (report) or its server (serve). Both answer the same questions.

import { bestOf, estimateOf, hasRegions, isLive } from "./frames.js";

const ANSWERS_KEPT = 32;
// As in fleet.py, which answers for a server.
const NEIGHBOURS_SHOWN = 24;

/** Any name that is not a signal's means the first. */
export async function openSource(signal) {
  const parts = [...document.querySelectorAll("script[data-signal]")];
  const embedded = parts.find(({ dataset }) => decodeURIComponent(dataset.signal) === signal) ?? parts[0];
  return embedded ? new EmbeddedSource(await unpack(embedded.textContent)) : new ServerSource(signal);
}

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).json();
}

/** Keeps the last few answers, but no failure. */
export function recall(answers, key, make, kept = ANSWERS_KEPT) {
  const answer = answers.get(key) ?? Promise.resolve(make());
  answer.catch(() => answers.delete(key));
  // A Map keeps its order, so the first key is the one unused for longest.
  answers.delete(key);
  answers.set(key, answer);
  if (answers.size > kept) answers.delete(answers.keys().next().value);
  return answer;
}

class EmbeddedSource {
  live = false;
  answers = new Map();

  constructor(data) {
    this.data = data;
    this.frames = new Map(data.frames.map((frame) => [frame.tick, frame]));
  }

  overview = () => this.data.overview;
  frame = (tick) => this.frames.get(tick);
  fleet = (start) => this.data.fleets[start];
  links = (start) => this.data.links[start];
  outlines = () => this.data.outlines;
  list = (name) => this.data.lists[name];
  path = (id) => (Object.hasOwn(this.data.paths, id) ? this.data.paths[id] : []);

  device(id, from, to) {
    const live = this.sightings(id, from, to).filter(([frame, device]) => isLive(frame, device));
    return {
      tick: live.map(([{ tick }]) => tick),
      value: live.map(([frame, device]) => frame.value?.[device] ?? null),
      estimate: live.map(([frame, device]) => (hasRegions(frame) ? estimateOf : bestOf)(frame, device)),
      sample: live.map(([frame, device]) => frame.regions.value[frame.region[device]] ?? null),
    };
  }

  /** Of a device and of its neighbours in the fleet of `start`. */
  series(id, start, from, to) {
    return recall(this.answers, JSON.stringify([id, start, from, to]), () => {
      const [{ ids }, links] = [this.fleet(start), this.links(start)];
      const device = ids.indexOf(id);
      const linked = links.filter((_, end) => links[end ^ 1] === device).sort((a, b) => a - b);
      const device_id = [id, ...linked.slice(0, NEIGHBOURS_SHOWN).map((other) => ids[other])];
      const rows = device_id.map((each) => this.device(each, from, to));
      return { device_id, tick: rows.map(({ tick }) => tick), value: rows.map(({ value }) => value) };
    });
  }

  trail(id, from, to) {
    return this.sightings(id, from, to)
      .map(([{ tick, fleet }, device]) => [
        tick,
        ...(this.fleet(fleet).places?.slice(2 * device, 2 * device + 2) ?? []),
      ])
      .filter(([, east, north]) => Number.isFinite(east) && Number.isFinite(north));
  }

  region(id, from, to) {
    const row = this.data.lives.region_id.indexOf(id);
    const life = Object.fromEntries(Object.entries(this.data.lives).map(([name, column]) => [name, column[row]]));
    const rows = { tick: [], size: [], life };
    for (const { tick, regions } of this.between(from, to)) {
      const region = regions.region_id.indexOf(id);
      if (region < 0) continue;
      rows.tick.push(tick);
      rows.size.push(regions.size[region]);
    }
    return rows;
  }

  /** Each frame whose fleet has the device, with its index there. */
  sightings(id, from, to) {
    const frames = this.between(from, to).map((frame) => [frame, this.fleet(frame.fleet).ids.indexOf(id)]);
    return frames.filter(([, device]) => device >= 0);
  }

  between(from, to) {
    return this.data.frames.filter(({ tick }) => from <= tick && tick <= to);
  }
}

class ServerSource {
  live = true;
  answers = new Map();
  newest = null;

  constructor(signal) {
    this.signal = signal === null ? {} : { signal };
  }

  async overview(after) {
    const overview = await this.ask("overview", after === undefined ? {} : { after });
    this.newest = overview.timeline.tick.at(-1) ?? this.newest;
    return overview;
  }

  frame = (tick) => this.remember("frame", { tick });
  fleet = (start) => this.ask("fleet", { start });
  links = (start) => this.remember("links", { start });
  outlines = (start) => this.ask("outlines", { start });
  /** Null if the list still has the `known` stamp. */
  list = (id, known) => this.ask("list", { id, known });
  device = (id, from, to) => this.remember("device", { id, from, to });
  series = (id, start, from, to) => this.remember("series", { id, start, from, to });
  trail = (id, from, to) => this.remember("trail", { id, from, to });
  // An episode's path and a region's life grow with the history.
  path = (id) => this.remember("path", { id, newest: this.newest });
  region = (id, from, to) => this.remember("region", { id, from, to, newest: this.newest });

  async ask(question, query) {
    // A relative address would inherit a login from the page's, which `fetch` refuses. The browser sends it unasked.
    const address = new URL(`api/${question}`, location.origin + location.pathname);
    address.search = new URLSearchParams({ ...query, ...this.signal });
    const response = await fetch(address).catch(() => {
      throw new Error("The server does not answer. The map will go on when it is back.");
    });
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }

  remember(question, query) {
    return recall(this.answers, JSON.stringify([question, query]), () => this.ask(question, query));
  }
}
