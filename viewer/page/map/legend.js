// Chooses the colour scale for a view, and explains it and the marks.

import { byId, element, setNote, setText } from "../dom.js";
import { roundStep } from "../format.js";
import { hasRegions, valuesOf } from "../frames.js";
import { MODES } from "../modes.js";
import { cycleScale, errorScale, valueScale } from "./colours.js";

export function scaleFor({ rule, frame, mode }, fit) {
  if (mode === "error")
    return errorScale(rule.relative ? 100 : rule.bounds_readings ? rule.tolerance : errorLimit(rule));
  if (mode === "offsets") return errorScale(roundedUp(rule.usual_offset || rule.tolerance));
  if (rule.period) return cycleScale(rule.period);
  return { ...valueScale(fit ? usual(valuesOf(frame)).toSpliced(1, 1) : rule.range), fits: true };
}

export function showLegend({ rule, frame, mode, numbers, scale, formats, selected, episode }) {
  const [low, middle, high] = [scale.low, (scale.low + scale.high) / 2, scale.high].map(scale.label);
  const shown = scale.wraps ? [] : numbers.filter((value) => value !== null);
  const labels = [
    shown.some((value) => value < scale.low) ? `≤ ${low}` : low,
    middle,
    shown.some((value) => value > scale.high) ? `≥ ${high}` : high,
  ];
  const title = MODES[mode].title(rule);
  const unit = mode === "error" && rule.relative ? "% of the device's bound" : rule.unit;
  setText("legend-title", unit ? `${title}, ${unit}` : title);
  byId("ramp").style.background = `linear-gradient(to right, ${scale.palette.map(({ colour }) => colour).join(",")})`;
  byId("ramp-labels").replaceChildren(...labels.map((label) => element("span", {}, label)));
  byId("fit-label").hidden = !scale.fits;
  const keys = {
    leader: hasRegions(frame),
    retained: Object.keys(frame.read_at).length,
    outline: frame.episodes.length,
    path: episode?.path.length,
    began: episode?.path.length,
    centre: episode?.path.length && episode.members,
    peak: episode && episode.side !== "below",
    trough: episode?.side === "below",
    trail: selected.trail.length > 1,
    neighbour: selected.neighbours.length,
  };
  for (const [name, needed] of Object.entries(keys)) byId(`${name}-key`).hidden = !needed;
  const rounded = `Readings are rounded by up to ${formats.value(rule.rounding)}`;
  const losses = hasRegions(frame)
    ? [rule.rounding > 0 && `${rounded}, so an error may be off by as much.`]
    : ["This day's regions are not kept.", rule.rounding > 0 && `${rounded}.`];
  setNote("age", losses.filter(Boolean).join(" "));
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
