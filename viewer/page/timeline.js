// The slider with its buttons, the charts under it, and the figures of the tick at the top of the page.

import { Chart, largest, smallest } from "./chart.js";
import { byId, element, setText } from "./dom.js";
import { formatCount, formatShare, toIso } from "./format.js";
import { errorLimit, usual } from "./legend.js";
import { valuesOf } from "./modes.js";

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
      overview.period ? { low: 0, high: overview.period } : { low: smallest(low), high: largest(high) },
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

  describe(overview, formats, index, frame) {
    const { tick, devices, regions, max_error, rmse } = overview.timeline;
    const worst = formats.error(max_error[index]);
    showEnds("span", tick, formats);
    byId("now").dateTime = toIso(tick[index]);
    this.slider.setAttribute("aria-valuetext", formats.moment(tick[index]));
    setText("now", formats.moment(tick[index]));
    setText("position", `Tick ${formatCount(index + 1)} of ${formatCount(tick.length)}`);
    const [, median, high] = usual(valuesOf(frame));
    const mean = bridged(overview.timeline.middle)[index];
    setText(
      "values-now",
      overview.period
        ? `mean ${formats.number(mean)}`
        : `median ${formats.number(median)}, high ${formats.number(high)}`,
    );
    setText("regions-now", formatCount(regions[index]));
    setText("error-now", `RMS ${formats.number(rmse[index])}, max ${worst}`);
    setText("device-count", formatCount(devices[index]));
    setText("sample-count", formatCount(regions[index]));
    setText("sample-share", formatShare(regions[index] / devices[index]));
    const bound = overview.bounds_readings && formats.bound;
    setText("largest-error", overview.has_readings ? worst : bound ? `< ${bound}` : "not stored");
    setText("bound", overview.has_readings ? (bound ? `of ${bound}` : overview.unit) : "");
  }
}

/** A long history has values only for some ticks. Each stands for those before it that have none. */
function bridged(values) {
  const filled = [...values];
  for (let at = values.length - 2; at >= 0; at--) filled[at] ??= filled[at + 1];
  return filled;
}

export function showEnds(id, ticks, formats) {
  const ends = ticks.length > 1 ? [ticks[0], ticks.at(-1)] : ticks;
  byId(id).replaceChildren(...ends.map((tick) => element("span", {}, formats.moment(tick))));
}
