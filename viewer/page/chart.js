// A small chart over a run of ticks, which fills its box at any size.

import { element } from "./dom.js";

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
  draw(series, { low, high, label }) {
    this.length = series[0].values.length;
    const height = (value) => (100 * (high - value)) / (high - low || 1);
    const paths = series.map(({ kind, values, floor }) => {
      const path = document.createElementNS(SVG, "path");
      const along = (places, of) => places.map(([x, at]) => `${x.toFixed(1)} ${height(of[at]).toFixed(2)}`).join("L");
      const runs = this.runsOf(values).map((places) =>
        floor ? `M${along(places, values)}L${along(places.reverse(), floor)}Z` : `M${along(places, values)}`,
      );
      path.setAttribute("class", kind);
      path.setAttribute("d", runs.join(""));
      return path;
    });
    this.svg.replaceChildren(...paths);
    this.high.textContent = label?.(high) ?? "";
    this.low.textContent = label?.(low) ?? "";
  }

  mark(place) {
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

export const largest = (values) =>
  values.reduce((most, value) => (value !== null && value > most ? value : most), -Infinity);
export const smallest = (values) => -largest(values.map((value) => (value === null ? null : -value)));
