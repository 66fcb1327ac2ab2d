// Chooses the colour scale for a view, and explains it.

import { errorScale, valueScale } from "./colours.js";
import { byId, element, setText } from "./dom.js";

const LEGEND_TITLES = { samples: "Sample", readings: "Reading", error: "Reading − sample" };

export function showLegend(overview, frame, { mode, fit }) {
  const values = Float64Array.from(frame.value.filter((value) => value !== null));
  const scale = mode === "error" ? errorScale(errorLimit(overview)) : valueScale(fit ? usual(values) : overview.range);
  const [low, middle, high] = [scale.low, (scale.low + scale.high) / 2, scale.high].map(scale.label);
  const shown = { samples: frame.regions.value, readings: values, error: [] }[mode];
  const labels = [
    shown.some((value) => value < scale.low) ? `≤ ${low}` : low,
    middle,
    shown.some((value) => value > scale.high) ? `≥ ${high}` : high,
  ];
  setText("legend-title", overview.unit ? `${LEGEND_TITLES[mode]}, ${overview.unit}` : LEGEND_TITLES[mode]);
  byId("ramp").style.background = `linear-gradient(to right, ${scale.palette.map(({ colour }) => colour).join(",")})`;
  byId("ramp-labels").replaceChildren(...labels.map((label) => element("span", {}, label)));
  byId("fit-label").hidden = mode === "error";
  return scale;
}

/** The tolerance, where it bounds readings; otherwise the largest error there was. */
export function errorLimit({ bounds_readings, tolerance, timeline }) {
  return bounds_readings ? tolerance : timeline.max_error.reduce((a, b) => Math.max(a, b), 0) || 1;
}

function usual(values) {
  const trimmed = Math.floor(values.length / 100);
  values.sort();
  return [values[trimmed], values.at(-1 - trimmed)];
}
