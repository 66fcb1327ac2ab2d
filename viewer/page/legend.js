// Chooses the colour scale for a view, and explains it.

import { cycleScale, errorScale, valueScale } from "./colours.js";
import { byId, element, setText } from "./dom.js";
import { roundStep } from "./format.js";
import { MODES, valuesOf } from "./modes.js";

/** `numbers` are the mode's, by device. */
export function showLegend(overview, index, frame, numbers, { mode, fit }) {
  const inShares = mode === "error" && overview.relative;
  const limit = {
    error: inShares ? 100 : overview.bounds_readings ? overview.timeline.tolerance[index] : errorLimit(overview),
    offsets: roundedUp(overview.usual_offset || overview.tolerance),
  }[mode];
  const range = () => (fit ? usual(valuesOf(frame)).toSpliced(1, 1) : overview.range);
  const scale = limit ? errorScale(limit) : overview.period ? cycleScale(overview.period) : valueScale(range());
  const [low, middle, high] = [scale.low, (scale.low + scale.high) / 2, scale.high].map(scale.label);
  const shown = scale.wraps ? [] : numbers.filter((value) => value !== null);
  const labels = [
    shown.some((value) => value < scale.low) ? `≤ ${low}` : low,
    middle,
    shown.some((value) => value > scale.high) ? `≥ ${high}` : high,
  ];
  const title = MODES[mode].title(overview);
  const unit = inShares ? "% of the device's bound" : overview.unit;
  setText("legend-title", unit ? `${title}, ${unit}` : title);
  byId("retained-key").hidden = !Object.keys(frame.read_at).length;
  byId("ramp").style.background = `linear-gradient(to right, ${scale.palette.map(({ colour }) => colour).join(",")})`;
  byId("ramp-labels").replaceChildren(...labels.map((label) => element("span", {}, label)));
  byId("fit-label").hidden = Boolean(limit || scale.wraps);
  return scale;
}

/** The widest tolerance, where it bounds all readings; otherwise the largest error there was. */
export function errorLimit({ bounds_readings, relative, timeline }) {
  return (
    (bounds_readings && !relative ? timeline.tolerance : timeline.max_error).reduce((a, b) => Math.max(a, b), 0) || 1
  );
}

function roundedUp(limit) {
  const step = roundStep(limit / 4);
  return Math.ceil(limit / step) * step;
}

/** The 1st percentile, the median and the 99th. */
export function usual(numbers) {
  const values = Float64Array.from(numbers.filter((value) => value !== null));
  const trimmed = Math.floor(values.length / 100);
  values.sort();
  return [values[trimmed], values[(values.length - 1) >> 1], values.at(-1 - trimmed)];
}
