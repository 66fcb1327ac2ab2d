// Where the page shows something other than what was asked for, it says so.

import { isZone } from "./format.js";
import { isOffered } from "./modes.js";

function timeDoubt(asked, { timeline: { tick, end }, stride, stored }, index, formats) {
  if (asked === null || (asked >= tick[index] && asked < end[index])) return null;
  const time = `${formats.instant(asked - (asked % 1000))} ${formats.zone}`;
  const part = stored > tick.length ? "this page's" : "the history's";
  if (asked < tick[0]) return `${time} is before ${part} first tick, which is shown.`;
  if (index === tick.length - 1) return `${time} is after ${part} newest tick, which is shown.`;
  return `${stride > 1 ? "This page is thinned, and has" : "There is"} no tick at ${time}. The one before is shown.`;
}

export function doubtsOf(state, findings, { rule, mesh, index, formats }) {
  const { episode, zone, mode, signal } = state;
  return [
    ...state.doubts,
    timeDoubt(state.tick, rule, index, formats),
    episode !== null &&
      findings.rows.episodes &&
      !findings.episode(episode) &&
      `There is no episode “${episode}” in this page's range.`,
    zone !== null && !isZone(zone) && `“${zone}” is no time zone that this browser knows.`,
    mode !== null && !isOffered(mode, rule, mesh) && `This map cannot be coloured by “${mode}”.`,
    signal !== null && signal !== rule.signal && `There is no signal “${signal}”.`,
  ].filter(Boolean);
}
