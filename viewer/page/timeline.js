// The slider with its buttons, the charts under it, and the figures of the tick at the top of the page.

import { Chart, largest } from "./chart.js";
import { byId, element, setText } from "./dom.js";
import { formatCount, formatShare, toIso } from "./format.js";
import { errorLimit } from "./legend.js";

export class Timeline {
  constructor(onPick) {
    this.slider = byId("slider");
    this.slider.addEventListener("input", () => onPick(this.slider.valueAsNumber));
    this.regions = new Chart(byId("regions-chart"), onPick);
    this.error = new Chart(byId("error-chart"), onPick);
  }

  draw(overview, formats) {
    const { tick, regions, max_error, rmse, tolerance } = overview.timeline;
    const level = (value) => tick.map(() => value);
    this.slider.max = tick.length - 1;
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
    showEnds("span", tick, formats);
  }

  /** The slider moves at once, while its tick may still be loading. */
  point(index) {
    this.slider.value = index;
    this.regions.mark(index);
    this.error.mark(index);
    byId("back").disabled = index === 0;
    byId("forward").disabled = index === Number(this.slider.max);
  }

  describe(overview, formats, index) {
    const { tick, devices, regions, max_error, rmse, tolerance } = overview.timeline;
    const worst = formats.error(max_error[index]);
    byId("now").dateTime = toIso(tick[index]);
    this.slider.setAttribute("aria-valuetext", formats.utc(tick[index]));
    setText("now", formats.utc(tick[index]));
    setText("position", `Tick ${formatCount(index + 1)} of ${formatCount(tick.length)}`);
    setText("regions-now", formatCount(regions[index]));
    setText("error-now", `RMS ${formats.number(rmse[index])}, max ${worst}`);
    setText("device-count", formatCount(devices[index]));
    setText("sample-count", formatCount(regions[index]));
    setText("sample-share", formatShare(regions[index] / devices[index]));
    const bound = overview.bounds_readings && formats.value(tolerance[index]);
    setText("largest-error", overview.has_readings ? worst : bound ? `< ${bound}` : "not stored");
    setText("bound", overview.has_readings ? (bound ? `of ${bound}` : overview.unit) : "");
  }
}

export function showEnds(id, ticks, formats) {
  const ends = ticks.length > 1 ? [ticks[0], ticks.at(-1)] : ticks;
  byId(id).replaceChildren(...ends.map((tick) => element("span", {}, formats.moment(tick))));
}
