// The panel for the selected device.

import { boundOf } from "../bound.js";
import { byId, fillFacts, lead, setNote, setText } from "../dom.js";
import { counted, formatCount } from "../format.js";
import { placeOf } from "../map/plane.js";
import { alongTicks, windowAround } from "../ticks.js";
import { axisFor, Chart, largest, showEnds } from "./chart.js";
import { factsOf } from "./facts.js";

/** Why a device is not in this tick's fleet. */
function absence({ selected: { stay }, frame, formats }) {
  if (!stay) return "No tick of this page has a device of this id.";
  if (frame.tick < stay.joined) return `It joins at ${formats.moment(stay.joined)}.`;
  return stay.gone === null
    ? `It is back by ${formats.moment(stay.changed)}.`
    : `It left at ${formats.moment(stay.gone)}.`;
}

export class Detail {
  start = 0;

  constructor(source, onPick) {
    this.source = source;
    this.readings = new Chart(byId("device-chart"), (place) => onPick(this.start + place));
    this.life = new Chart(byId("life-chart"), (place) => onPick(this.start + place));
  }

  showFacts(scene, onEpisode) {
    const { id, device } = scene.selected;
    byId("detail").hidden = id === null;
    byId("peek").hidden = id === null;
    if (id === null) return;
    const facts = factsOf(scene, device);
    const brief = facts.filter(([name]) => ["Reading", "Estimate", "Sample"].includes(name)).slice(0, 2);
    setText("peek-id", id);
    setText("peek-values", brief.map(([name, text]) => `${name.toLowerCase()} ${text}`).join(", ") || facts[0][1]);
    setText("selected", id);
    const place = placeOf(scene.mesh, device);
    const [episode] = scene.frame.episodes.find(([, members]) => device >= 0 && members.includes(device)) ?? [];
    const more = [place && ["Place", place], episode && ["Episode", lead(episode, () => onEpisode(episode))]];
    fillFacts(byId("facts"), [...facts, ...more.filter(Boolean)]);
    setNote("absence", device < 0 && absence(scene));
  }

  async showCharts({ rule, frame, index, selected: { id, device, suspect }, formats }) {
    if (id === null) return;
    const { start, ticks } = windowAround(rule.timeline.tick, index);
    const regionId = frame.regions.region_id[frame.region[device]];
    const [rows, region] = await Promise.all([
      this.source.device(id, ticks[0], ticks.at(-1)),
      regionId === undefined ? null : this.source.region(regionId, ticks[0], ticks.at(-1)),
    ]);
    const column = (table, name) => alongTicks(ticks, table.tick, table[name]);
    this.start = start;
    const [values, samples] = [column(rows, "value"), column(rows, "sample")];
    // Where regions are gone, the stored estimate is only the reading again.
    const estimates = column(rows, "estimate").map((estimate, at) => (samples[at] === null ? null : estimate));
    const empty = [...values, ...estimates].every((value) => value === null);
    const lastRead = suspect?.last_read ? ` Its last reading was at ${formats.instant(suspect.last_read)}.` : "";
    const span = `from ${formats.moment(ticks[0])} to ${formats.moment(ticks.at(-1))}`;
    setNote("no-series", empty && `It has no value ${span}.${lastRead}`);
    byId("series").hidden = empty;
    this.drawReadings(values, estimates, rule.timeline.tolerance.slice(start), rule);
    this.readings.mark(index - start);
    showEnds("device-span", ticks, formats);
    byId("life").hidden = !region?.life;
    if (!region?.life) return;
    this.drawLife(column(region, "size"), region.life, formats);
    this.life.mark(index - start);
  }

  drawReadings(values, estimates, tolerances, rule) {
    const { has_readings, has_offsets } = rule;
    const bounded = rule.bounds_readings && (has_readings || !rule.relative);
    const shifted = (sign) =>
      estimates.map((estimate, at) =>
        estimate === null || !bounded ? null : estimate + sign * boundOf(values[at], tolerances[at], rule),
      );
    const [upper, lower] = [shifted(1), shifted(-1)];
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
      axisFor([...values, ...estimates], rule, [...upper, ...lower]),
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
