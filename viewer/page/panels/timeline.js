// The slider with its buttons, the charts under it, and the figures of the tick at the top of the page.

import { byId, setText } from "../dom.js";
import { formatCount, formatNumber, formatShare, toIso } from "../format.js";
import { hasRegions, valuesOf } from "../frames.js";
import { errorLimit, usual } from "../map/legend.js";
import { axisFor, Chart, largest, showEnds, smallest } from "./chart.js";

const HOUR = 3600e6;

export class Timeline {
  constructor(onPick) {
    this.slider = byId("slider");
    this.slider.addEventListener("input", () => onPick(this.slider.valueAsNumber));
    this.values = new Chart(byId("values-chart"), onPick);
    this.regions = new Chart(byId("regions-chart"), onPick);
    this.error = new Chart(byId("error-chart"), onPick);
  }

  draw(overview) {
    const { tick, regions, max_error, rmse, tolerance } = overview.timeline;
    const level = (value) => tick.map(() => value);
    this.slider.max = tick.length - 1;
    const [low, middle, high] = ["low", "middle", "high"].map((name) => bridged(overview.timeline[name]));
    this.values.draw(
      [
        { kind: "band", values: high, floor: low },
        { kind: "sample", values: middle },
      ],
      overview.period ? { ...axisFor([], overview), label: null } : { low: smallest(low), high: largest(high) },
    );
    this.regions.draw(
      [
        { kind: "band", values: regions, floor: level(0) },
        { kind: "sample", values: regions },
      ],
      { low: 0, high: largest(regions) },
    );
    this.error.draw(
      [
        { kind: "band", values: max_error, floor: level(0) },
        { kind: "limit", values: overview.bounds_readings ? tolerance : level(null) },
        { kind: "sample", values: rmse },
      ],
      { low: 0, high: errorLimit(overview) },
    );
    byId("error-track").hidden = !overview.has_readings;
  }

  /** The slider moves at once, while its tick may still be loading. */
  point(index) {
    this.slider.value = index;
    this.values.mark(index);
    this.regions.mark(index);
    this.error.mark(index);
    byId("back").disabled = index === 0;
    byId("forward").disabled = index === Number(this.slider.max);
  }

  describe({ rule: overview, formats, index, frame }) {
    const { tick, end, devices, regions, max_error, rmse } = overview.timeline;
    // A tick in which the clocks change is longer or shorter than the others.
    const length = end[index] - tick[index];
    const uneven =
      Math.abs(length - overview.tick_length) > 1000 ? `, ${formatNumber(length / HOUR, 0.01)} hours long` : "";
    const worst = formats.error(max_error[index]);
    showEnds("span", tick, formats);
    byId("now").dateTime = toIso(tick[index]);
    this.slider.setAttribute("aria-valuetext", formats.moment(tick[index]));
    setText("now", formats.moment(tick[index]));
    setText("position", `Tick ${formatCount(index + 1)} of ${formatCount(tick.length)}${uneven}`);
    const [, median, high] = usual(valuesOf(frame));
    const mean = bridged(overview.timeline.middle)[index];
    setText(
      "values-now",
      overview.period
        ? `mean ${formats.number(mean)}`
        : `median ${formats.number(median)}, high ${formats.number(high)}`,
    );
    setText("regions-now", formatCount(regions[index]));
    const kept = hasRegions(frame) && max_error[index] !== null;
    setText("error-now", kept ? `RMS ${formats.number(rmse[index])}, max ${worst}` : "not kept");
    setText("device-count", formatCount(devices[index]));
    setText("sample-count", formatCount(regions[index]));
    setText("sample-share", formatShare(regions[index] / devices[index]));
    const bound = overview.bounds_readings && formats.bound;
    const slack = overview.rounding > 0 ? `± ${formats.number(overview.rounding)} ` : "";
    setText("largest-error", kept ? worst : bound && hasRegions(frame) ? `< ${bound}` : "not stored");
    setText("bound", kept ? slack + (bound ? `of ${bound}` : overview.unit) : "");
  }
}

/** A long history has values only for some ticks. Each stands for those before it that have none. */
function bridged(values) {
  const filled = [...values];
  for (let at = values.length - 2; at >= 0; at--) filled[at] ??= filled[at + 1];
  return filled;
}
