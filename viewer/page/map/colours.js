// Colour scales. The ramp for values darkens steadily, and the one for errors runs from blue to red through white,
// so both can be read with any kind of colour blindness.

import { wrapped } from "../bound.js";
import { formatNumber, roundRange } from "../format.js";

// After matplotlib's magma (van der Walt and Smith), reversed and without its black end.
const VALUE_STOPS = ["#fcf3b4", "#fecf92", "#fe9f6d", "#f7705c", "#de4968", "#b73779", "#8c2981", "#641a80"];
// ColorBrewer's RdBu (Brewer and Harrower).
const ERROR_STOPS = ["#2166ac", "#67a9cf", "#d1e5f0", "#f7f7f7", "#fddbc7", "#ef8a62", "#b2182b"];
// For values that wrap, it ends where it began. After matplotlib's twilight (Bechtold), without its darkest part.
const CYCLE_STOPS = ["#e2d9e2", "#8fb3c9", "#5f76bb", "#5d2f8f", "#9a3a60", "#c4785c", "#e2d9e2"];
const LEVELS = 65;

function blend(stops) {
  const channels = stops.map((stop) => [1, 3, 5].map((at) => Number.parseInt(stop.slice(at, at + 2), 16)));
  return Array.from({ length: LEVELS }, (_, level) => {
    const place = (level / (LEVELS - 1)) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    const mixed = channels[below].map((from, i) =>
      Math.round(from + (channels[below + 1][i] - from) * (place - below)),
    );
    return { colour: `rgb(${mixed.join(" ")})`, dark: 0.3 * mixed[0] + 0.59 * mixed[1] + 0.11 * mixed[2] < 105 };
  });
}

const VALUE_PALETTE = blend(VALUE_STOPS);
const ERROR_PALETTE = blend(ERROR_STOPS);

function colourScale(low, high, palette, step) {
  const level = (value) => Math.round(Math.min(Math.max((value - low) / (high - low), 0), 1) * (LEVELS - 1));
  return { low, high, palette, level, label: (value) => formatNumber(value, step) };
}

/** Widens a range to round numbers. */
export function valueScale([least, most]) {
  const { low, high, step } = roundRange(least, most);
  return colourScale(low, high, VALUE_PALETTE, step / 10);
}

export function cycleScale(period) {
  const scale = colourScale(0, period, blend(CYCLE_STOPS), period / 1000);
  return { ...scale, level: (value) => scale.level(wrapped(value, { period })), wraps: true };
}

export const errorScale = (limit) => colourScale(-limit, limit, ERROR_PALETTE, limit / 100);
