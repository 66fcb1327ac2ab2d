// Gathers all that one view of one tick needs, so that drawing it waits for nothing.
//
// A scene has the tick's `index`, `frame` and `mesh`; `rule`, which is the overview with that tick's tolerance and
// rounding; `formats`; the `mode` with its `numbers`, `scale` and `levels` by device; and what is chosen: `selected`,
// `episode`, and a `place` with its `pin` on the plane.

import { formatsFor, isZone } from "../format.js";
import { numbersOf } from "../frames.js";
import { MODES, modeFor } from "../modes.js";
import { recall } from "../source.js";
import { alongTicks, indexAt, WINDOW_STEP, windowAround } from "../ticks.js";
import { scaleFor } from "./legend.js";
import { traceMarks } from "./marks.js";
import { Mesh } from "./mesh.js";
import { asWritten, toPlane } from "./plane.js";

const MESHES_KEPT = 4;
const EVIDENCE_TICKS = 750;

export class Scenes {
  meshes = new Map();

  constructor(source, findings) {
    Object.assign(this, { source, findings });
  }

  async compose(overview, index, state) {
    const { source } = this;
    const { tick, tolerance, rounding } = overview.timeline;
    const frame = await source.frame(tick[index]);
    const mesh = await recall(
      this.meshes,
      frame.fleet,
      async () => new Mesh(await source.fleet(frame.fleet)),
      MESHES_KEPT,
    );
    if (mesh.kind === "earth") this.sheets ??= await source.outlines(frame.fleet);
    const rule = { ...overview, tolerance: tolerance[index], rounding: rounding[index] };
    const zone = [state.zone, overview.zone, "UTC"].find(isZone);
    const mode = modeFor(state.mode, overview, mesh, frame);
    const scene = { index, frame, mesh, rule, mode, formats: formatsFor(overview, rule.tolerance, zone) };
    const { of, load } = MODES[mode];
    const numbers = numbersOf(frame, of, rule);
    const scale = scaleFor(scene, state.fit);
    const levels = numbers.map((number) => (number === null ? -1 : scale.level(number)));
    const place = state.place && mesh.kind !== "schematic" ? asWritten(mesh, state.place) : null;
    const [links, selected, episode] = await Promise.all([
      (state.links ?? mesh.kind === "schematic") ? source.links(frame.fleet) : null,
      this.selection(scene, state.device),
      this.episode(scene, state.episode),
    ]);
    Object.assign(scene, { numbers, scale, levels, palette: scale.palette, links, selected, episode, place });
    scene.pin = place && toPlane(mesh, place);
    scene.sheets = mesh.kind === "earth" ? this.sheets : [];
    scene.borders = mesh.trace(frame.region);
    scene.fills = mode === "samples" || load ? null : mesh.trace(levels);
    scene.marks = traceMarks(mesh, frame);
    scene.surface = await load?.(source, scene);
    return scene;
  }

  /** With the device's rows in the lists, its trail if it moves, and its neighbours if it is in trouble. */
  async selection(scene, id) {
    const { mesh, rule, index } = scene;
    const selected = { id, device: mesh.indexOf.get(id) ?? -1, ...this.findings.about(id), trail: [], neighbours: [] };
    if (selected.device >= 0 && rule.moves) {
      const all = rule.timeline.tick;
      const { ticks } = windowAround(all, index);
      const steps = (await this.source.trail(id, ticks[0], ticks.at(-1))).filter(([tick]) => tick <= all[index]);
      const first = steps.findLastIndex(([tick]) => tick <= all[index - WINDOW_STEP]);
      selected.trail = steps.slice(Math.max(first, 0)).map(([, ...place]) => toPlane(mesh, place));
    }
    const trouble = selected.suspect ?? selected.outlier;
    if (trouble) {
      selected.evidence = await this.evidence(scene, trouble);
      selected.neighbours = [...selected.evidence.others.keys()].map((other) => mesh.indexOf.get(other) ?? -1);
    }
    return selected;
  }

  /** The device's series and its neighbours', from some time before the trouble began. */
  async evidence({ rule, index, frame }, { device_id, since, last_read, last_tick }) {
    const all = rule.timeline.tick;
    const onset = indexAt(all, since);
    const first = Math.max(onset - Math.min(Math.max((all.length - onset) >> 1, WINDOW_STEP), EVIDENCE_TICKS / 3), 0);
    const { start, ticks } =
      index < first + EVIDENCE_TICKS
        ? { start: first, ticks: all.slice(first, first + EVIDENCE_TICKS) }
        : windowAround(all, index, EVIDENCE_TICKS);
    // A device that moves has links only while it is live, and other ones in each tick.
    const { fleet, tick } = rule.moves ? await this.source.frame(all[indexAt(all, last_read ?? last_tick)]) : frame;
    const rows = await this.source.series(device_id, fleet, ticks[0], ticks.at(-1));
    const others = new Map(rows.device_id.map((id, at) => [id, alongTicks(ticks, rows.tick[at], rows.value[at])]));
    const own = others.get(device_id) ?? ticks.map(() => null);
    others.delete(device_id);
    return { start, ticks, own, others, linkedAt: rule.moves ? tick : null };
  }

  /** Its row in the list, with its members in this tick if it is active, its peak's device and its path. */
  async episode({ mesh, frame }, id) {
    const row = this.findings.episode(id);
    if (!row) return null;
    const label = frame.episodes.findIndex(([other]) => other === id);
    const path = (await this.source.path(id)).map(([tick, ...place]) => ({ tick, point: toPlane(mesh, place) }));
    const peakDevice = mesh.indexOf.get(row.peak_device_id) ?? -1;
    return { ...row, label, members: frame.episodes[label]?.[1], peakDevice, path };
  }
}
