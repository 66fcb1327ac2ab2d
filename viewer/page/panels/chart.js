// A small chart over a run of ticks, which fills its box at any size.

import { turn } from "../bound.js";
import { byId, element } from "../dom.js";
import { formatNumber, roundRange } from "../format.js";

const SVG = "http://www.w3.org/2000/svg";

export class Chart {
  /** Pressing or dragging calls `onPick` with a place in the run. */
  constructor(box, onPick) {
    this.svg = document.createElementNS(SVG, "svg");
    this.svg.setAttribute("viewBox", "0 -4 1000 104");
    this.svg.setAttribute("preserveAspectRatio", "none");
    this.cursor = element("div", { className: "cursor" });
    this.high = element("small", { className: "high" });
    this.low = element("small", { className: "low" });
    box.append(this.svg, this.cursor, this.high, this.low);
    const pick = ({ clientX }) => {
      const { left, width } = box.getBoundingClientRect();
      onPick(Math.round(Math.min(Math.max((clientX - left) / width, 0), 1) * (this.length - 1)));
    };
    box.addEventListener("click", pick);
    box.addEventListener("pointermove", (event) => event.buttons === 1 && pick(event));
  }

  /** A series is a `kind` with `values`, and with `floor` if it is a band. Null is a gap. */
  draw(series, { low, high, label, period }) {
    this.length = series[0].values.length;
    const height = (value) => (100 * (high - value)) / (high - low || 1);
    const along = (places, of) => places.map(([x, at]) => `${x.toFixed(1)} ${height(of[at]).toFixed(2)}`).join("L");
    const outline = ({ values, floor }) =>
      this.runsOf(values).map((places) =>
        floor ? `M${along(places, values)}L${along(places.reverse(), floor)}Z` : `M${along(places, values)}`,
      );
    const paths = series.map((one) => {
      const path = document.createElementNS(SVG, "path");
      path.setAttribute("class", one.kind);
      path.setAttribute("d", (period ? lapsOf(one, period) : [one]).flatMap(outline).join(""));
      return path;
    });
    this.svg.replaceChildren(...paths);
    this.high.textContent = label?.(high) ?? "";
    this.low.textContent = label?.(low) ?? "";
  }

  mark(place) {
    this.cursor.hidden = place < 0 || place >= this.length;
    this.cursor.style.left = `${this.across(place) / 10}%`;
  }

  across(place) {
    return this.length > 1 ? (1000 * place) / (this.length - 1) : 0;
  }

  /** The stretches between gaps, as pairs of x and place. A lone value is widened so that it shows. */
  runsOf(values) {
    const runs = [];
    values.forEach((value, place) => {
      if (value === null) return;
      if (place === 0 || values[place - 1] === null) runs.push([]);
      runs.at(-1).push([this.across(place), place]);
    });
    const half = 500 / Math.max(this.length - 1, 0.5);
    return runs.map((run) => (run.length > 1 ? run : [-half, half].map((shift) => [run[0][0] + shift, run[0][1]])));
  }
}

/** A series that wraps leaves at one edge and comes back at the other. So it is unrolled, and drawn once for each lap. */
function lapsOf({ values, floor }, period) {
  let last = period / 2;
  const unrolled = values.map((value) => {
    if (value !== null) last += turn(value, last, { period });
    return value === null ? null : last;
  });
  const below = floor?.map((value, at) => (value === null ? null : value + unrolled[at] - values[at]));
  const laps = [];
  for (let lap = Math.floor(smallest(below ?? unrolled) / period); lap * period <= largest(unrolled); lap++) {
    const shifted = (line) => line?.map((value) => (value === null ? null : value - lap * period));
    laps.push({ values: shifted(unrolled), floor: shifted(below) });
  }
  return laps;
}

/** A round axis that holds the values, and `margins` as far as values could go. */
export function axisFor(values, { period }, margins = []) {
  if (period) return { low: 0, high: period, period, label: (value) => formatNumber(value, period / 1000) };
  const [least, most] = values.some((value) => value !== null) ? [smallest(values), largest(values)] : [0, 1];
  // Most scales end at one of these, and a margin past the end would only confuse.
  const floor = Math.max(Math.min(least, smallest(margins)), least >= 0 ? 0 : -Infinity);
  const ceiling = Math.min(Math.max(most, largest(margins)), [100, 360].find((end) => most <= end) ?? Infinity);
  const { low, high, step } = roundRange(floor, ceiling);
  return { low, high, label: (value) => formatNumber(value, step) };
}

export function showEnds(id, ticks, formats) {
  const ends = ticks.length > 1 ? [ticks[0], ticks.at(-1)] : ticks;
  byId(id).replaceChildren(...ends.map((tick) => element("span", {}, formats.moment(tick))));
}

export const largest = (values) =>
  values.reduce((most, value) => (value !== null && value > most ? value : most), -Infinity);
export const smallest = (values) => -largest(values.map((value) => (value === null ? null : -value)));
