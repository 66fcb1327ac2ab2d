// One device: the tooltip under the pointer, and the panel for the selection.

import { boundOf, turn, wrapped } from "./bound.js";
import { Chart, largest, smallest } from "./chart.js";
import { byId, element, fillFacts, setText } from "./dom.js";
import { counted, formatCount, formatNumber, roundStep } from "./format.js";
import { estimateOf } from "./modes.js";
import { showEnds } from "./timeline.js";

// The charts show this many ticks, and move along in steps, so that most ticks need no new data.
const WINDOW_TICKS = 72;
const WINDOW_STEP = 24;

function factsOf({ mesh, frame, rule }, device, formats) {
  if (device < 0) return [["State", "Not in the fleet in this tick"]];
  const region = frame.region[device];
  if (region < 0) return [["State", "Not live in this tick"]];
  const { region_id, value, size, leader, sampled_at } = frame.regions;
  const estimate = estimateOf(frame, device);
  return [
    frame.value && ["Reading", formats.value(frame.value[device])],
    frame.offset && ["Estimate", formats.value(estimate)],
    ["Sample", formats.value(value[region])],
    frame.offset && ["Offset", formats.signed(frame.offset[device])],
    frame.value && ["Error", formats.withUnit(formats.error(Math.abs(turn(frame.value[device], estimate, rule))))],
    frame.value && rule.relative && ["Its bound", formats.value(boundOf(frame.value[device], rule.tolerance, rule))],
    device in frame.read_at && ["Retained from", formats.instant(frame.read_at[device])],
    ["Region", region_id[region]],
    ["Size", counted(size[region], "device")],
    ["Leader", mesh.ids[leader[region]]],
    ["Sampled at", formats.instant(sampled_at[region])],
  ].filter(Boolean);
}

export function showTooltip(scene, device, pointer, formats) {
  const tooltip = byId("tooltip");
  tooltip.hidden = device < 0;
  if (device < 0) return;
  const facts = element("dl", { className: "facts" });
  const brief = factsOf(scene, device, formats).filter(([name]) => name !== "Leader" && name !== "Sampled at");
  fillFacts(facts, brief);
  tooltip.replaceChildren(element("strong", {}, scene.mesh.ids[device]), facts);
  const beside = (at, size, room) => `${Math.max(at + 16 + size > room ? at - 16 - size : at + 16, 0)}px`;
  tooltip.style.left = beside(pointer.x, tooltip.offsetWidth, byId("map").clientWidth);
  tooltip.style.top = beside(pointer.y, tooltip.offsetHeight, byId("map").clientHeight);
}

export class Detail {
  start = 0;

  constructor(source, onPick) {
    this.source = source;
    this.readings = new Chart(byId("device-chart"), (place) => onPick(this.start + place));
    this.life = new Chart(byId("life-chart"), (place) => onPick(this.start + place));
  }

  showFacts(scene, id, device, formats) {
    byId("detail").hidden = id === null;
    byId("peek").hidden = id === null;
    if (id === null) return;
    const facts = factsOf(scene, device, formats);
    const [[, first], second] = facts.filter(([name], place) => !place || name === "Estimate" || name === "Sample");
    setText("peek-id", id);
    setText("peek-values", second ? `${first}, ${second[0].toLowerCase()} ${second[1]}` : first);
    setText("selected", id);
    fillFacts(byId("facts"), facts);
  }

  async showCharts(overview, { frame }, index, id, device, formats) {
    const all = overview.timeline.tick;
    const stepped = (Math.floor(index / WINDOW_STEP) - 1) * WINDOW_STEP;
    const start = Math.max(Math.min(stepped, all.length - WINDOW_TICKS), 0);
    const ticks = all.slice(start, start + WINDOW_TICKS);
    const regionId = frame.regions.region_id[frame.region[device]];
    const [rows, region] = await Promise.all([
      this.source.device(id, ticks[0], ticks.at(-1)),
      regionId === undefined ? null : this.source.region(regionId, ticks[0], ticks.at(-1)),
    ]);
    const column = (table, name) => ticks.map((tick) => table[name][table.tick.indexOf(tick)] ?? null);
    this.start = start;
    const tolerances = overview.timeline.tolerance.slice(start, start + WINDOW_TICKS);
    this.drawReadings(column(rows, "value"), column(rows, "estimate"), tolerances, overview);
    this.readings.mark(index - start);
    showEnds("device-span", ticks, formats);
    byId("life").hidden = !region?.life;
    if (!region?.life) return;
    this.drawLife(column(region, "size"), region.life, formats);
    this.life.mark(index - start);
  }

  drawReadings(read, estimated, tolerances, overview) {
    const { has_readings, has_offsets } = overview;
    const values = read.map((value) => (value === null ? null : wrapped(value, overview)));
    // Round a circle, each estimate is drawn on the side of its value.
    const estimates = estimated.map((estimate, at) =>
      estimate === null || !overview.period
        ? estimate
        : values[at] === null
          ? wrapped(estimate, overview)
          : values[at] + turn(estimate, values[at], overview),
    );
    const bounded = overview.bounds_readings && (has_readings || !overview.relative);
    const shifted = (sign) =>
      estimates.map((estimate, at) =>
        estimate === null || !bounded ? null : estimate + sign * boundOf(values[at], tolerances[at], overview),
      );
    const [upper, lower] = [shifted(1), shifted(-1)];
    const all = [...values, ...estimates, ...upper, ...lower];
    const [least, most] = estimates.some((value) => value !== null) ? [smallest(all), largest(all)] : [0, 1];
    const step = roundStep((most - least || 1) / 8);
    const low = Math.floor(least / step) * step;
    const high = Math.max(Math.ceil(most / step) * step, low + step);
    const name = has_offsets ? "Estimate" : "Sample";
    setText("estimate-key", name);
    setText("device-chart-title", has_readings ? `Readings against ${name.toLowerCase()}s` : `${name}s`);
    byId("reading-key").hidden = !has_readings;
    byId("band-key").hidden = !bounded;
    this.readings.draw(
      [
        { kind: "band", values: upper, floor: lower },
        { kind: "sample", values: estimates },
        { kind: "reading", values },
      ],
      { low, high, label: (value) => formatNumber(value, step) },
    );
  }

  drawLife(sizes, life, formats) {
    this.life.draw(
      [
        { kind: "band", values: sizes, floor: sizes.map(() => 0) },
        { kind: "sample", values: sizes },
      ],
      { low: 0, high: largest(sizes), label: formatCount },
    );
    fillFacts(byId("life-facts"), [
      ["First tick", formats.moment(life.first_tick)],
      ["Last tick", formats.moment(life.last_tick)],
      ["Lived", `${counted(life.ticks, "tick")}, under ${counted(life.leaders, "leader")}`],
    ]);
  }
}
