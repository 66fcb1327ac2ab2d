// Chooses the colour scale for a view, and explains it.

import { errorScale, valueScale } from "./colours.js";
import { byId, element, setText } from "./dom.js";
import { roundStep } from "./format.js";
import { MODES, numbersOf } from "./modes.js";

/** `numbers` are the mode's, by device. */
export function showLegend(overview, index, frame, numbers, { mode, fit }) {
  const limit = {
    error: overview.bounds_readings ? overview.timeline.tolerance[index] : errorLimit(overview),
    offsets: roundedUp(overview.usual_offset || overview.tolerance),
  }[mode];
  const range = () =>
    fit ? usual(numbersOf(frame, overview.has_readings ? "readings" : "estimates")) : overview.range;
  const scale = limit ? errorScale(limit) : valueScale(range());
  const [low, middle, high] = [scale.low, (scale.low + scale.high) / 2, scale.high].map(scale.label);
  const labels = [
    numbers.some((value) => value !== null && value < scale.low) ? `≤ ${low}` : low,
    middle,
    numbers.some((value) => value !== null && value > scale.high) ? `≥ ${high}` : high,
  ];
  const title = MODES[mode].title(overview);
  setText("legend-title", overview.unit ? `${title}, ${overview.unit}` : title);
  byId("ramp").style.background = `linear-gradient(to right, ${scale.palette.map(({ colour }) => colour).join(",")})`;
  byId("ramp-labels").replaceChildren(...labels.map((label) => element("span", {}, label)));
  byId("fit-label").hidden = Boolean(limit);
  return scale;
}

/** The widest tolerance, where it bounds readings; otherwise the largest error there was. */
export function errorLimit({ bounds_readings, timeline }) {
  return (bounds_readings ? timeline.tolerance : timeline.max_error).reduce((a, b) => Math.max(a, b), 0) || 1;
}

function roundedUp(limit) {
  const step = roundStep(limit / 4);
  return Math.ceil(limit / step) * step;
}

function usual(numbers) {
  const values = Float64Array.from(numbers.filter((value) => value !== null));
  const trimmed = Math.floor(values.length / 100);
  values.sort();
  return [values[trimmed], values.at(-1 - trimmed)];
}
