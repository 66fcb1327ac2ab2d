// Places in the page's list of ticks. Ticks may be uneven, thinned or missing, so nothing here adds a tick's length.

// A device's charts show this many ticks, and move along in steps, so that most ticks need no new data.
const WINDOW_TICKS = 72;
export const WINDOW_STEP = 24;

/** The place of the last tick that starts by `time`, or else of the first. Null means the newest. */
export const indexAt = (ticks, time) =>
  Math.max(
    ticks.findLastIndex((tick) => tick <= (time ?? Infinity)),
    0,
  );

export const nearestTick = (ticks, time) =>
  ticks.reduce((best, tick) => (Math.abs(tick - time) < Math.abs(best - time) ? tick : best));

/** A run of `length` ticks that holds `index`, with at least a step of them before it. */
export function windowAround(ticks, index, length = WINDOW_TICKS) {
  const stepped = (Math.floor(index / WINDOW_STEP) + 2) * WINDOW_STEP - length;
  const start = Math.max(Math.min(stepped, ticks.length - length), 0);
  return { start, ticks: ticks.slice(start, start + length) };
}

/** The values that belong to `times`, laid out along `ticks`, with null in the gaps. */
export function alongTicks(ticks, times, values) {
  const known = new Map(times.map((time, at) => [time, values[at]]));
  return ticks.map((tick) => known.get(tick) ?? null);
}
