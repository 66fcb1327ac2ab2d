// Holds what is being looked at, and brings every part of the page in line with it.
//
// A change only sets the state and asks for a refresh. One refresh runs at a time and is repeated if the state moved
// on meanwhile. So a fast drag skips ticks instead of queueing them, and a slow answer never overwrites a newer one.

import { readAddress, writeAddress } from "./address.js";
import { bindControls, reflectControls } from "./controls.js";
import { Detail, showTooltip } from "./detail.js";
import { byId, showProblem } from "./dom.js";
import { showOutliers, startSearch } from "./finder.js";
import { formatsFor } from "./format.js";
import { showLegend } from "./legend.js";
import { FleetMap } from "./map.js";
import { Mesh } from "./mesh.js";
import { modeFor, numbersOf } from "./modes.js";
import { showNotes } from "./notes.js";
import { Timeline } from "./timeline.js";

const PLAY_INTERVAL = 200;
const MESHES_KEPT = 4;

export class Viewer {
  /** A null tick is the newest, whichever that is; a null mode is the folder's usual one;
   * null links are shown only where they decide the layout. */
  state = { ...readAddress(), fit: false };
  scene = null;
  playing = false;
  failed = false;
  meshes = new Map();

  constructor(source) {
    this.source = source;
    this.revealing = this.state.device !== null;
    this.timeline = new Timeline((index) => this.goTo(index));
    this.detail = new Detail(source, (index) => this.goTo(index));
    this.map = new FleetMap({
      onHover: (device, pointer) => {
        this.pointer = pointer;
        showTooltip(this.scene, device, pointer, this.formats);
      },
      onSelect: (device) => this.change({ device: this.scene.mesh.ids[device] ?? null }),
    });
    bindControls(this);
    startSearch(() => this, this.find);
    window.addEventListener("hashchange", () => {
      this.revealing = true;
      this.change(readAddress());
    });
  }

  get ticks() {
    return this.overview.timeline.tick;
  }

  /** The place of the tick that covers the state's time, or else of the nearest before it. */
  get index() {
    return Math.max(
      this.ticks.findLastIndex((tick) => tick <= (this.state.tick ?? Infinity)),
      0,
    );
  }

  setOverview(overview) {
    this.overview = overview;
    this.formats = formatsFor(overview, overview.timeline.tolerance.at(-1));
    this.timeline.draw(overview, this.formats);
    return this.change({});
  }

  async loadOutliers() {
    const outliers = await this.source.outliers();
    // Rebuilding an unchanged list would take the focus from it.
    if (JSON.stringify(outliers) !== this.outliers) showOutliers(outliers, this.overview, this.formats, this.find);
    this.outliers = JSON.stringify(outliers);
  }

  find = async (id) => {
    this.revealing = true;
    await this.change({ device: id });
    byId("selected").scrollIntoView({ block: "nearest" });
  };

  step(by) {
    return this.goTo(this.index + by);
  }

  /** On a server, going to the last tick is following. */
  goTo(index) {
    const last = this.ticks.length - 1;
    return this.change({
      tick: this.source.live && index >= last ? null : this.ticks[Math.min(Math.max(index, 0), last)],
    });
  }

  async play(playing) {
    const run = playing && {};
    this.playing = run;
    byId("play").setAttribute("aria-pressed", playing);
    let next = this.index === this.ticks.length - 1 ? 0 : this.index + 1;
    while (run && this.playing === run) {
      await Promise.all([this.goTo(next), new Promise((resolve) => setTimeout(resolve, PLAY_INTERVAL))]);
      next = this.index + 1;
      if (this.playing === run && (next >= this.ticks.length || this.failed)) this.play(false);
    }
  }

  change(changes) {
    Object.assign(this.state, changes);
    this.timeline.point(this.index);
    // An unchanged state leaves the address alone, or a busy stream would put off writing it for ever.
    if (Object.keys(changes).length)
      writeAddress({ ...this.state, tick: this.state.tick === null ? null : this.ticks[this.index] });
    this.stale = true;
    this.refreshing ??= this.refresh();
    return this.refreshing;
  }

  async refresh() {
    document.body.setAttribute("aria-busy", true);
    while (this.stale) {
      this.stale = false;
      const error = await this.render().catch((error) => error);
      this.failed = Boolean(error);
      showProblem(error);
    }
    this.refreshing = null;
    document.body.setAttribute("aria-busy", false);
  }

  async render() {
    const { overview, index, source } = this;
    const state = { ...this.state, mode: modeFor(this.state.mode, overview) };
    const formats = formatsFor(overview, overview.timeline.tolerance[index]);
    const frame = await source.frame(overview.timeline.tick[index]);
    const mesh = await this.meshOf(frame.fleet);
    if (mesh.kind === "earth") this.sheets ??= await source.outlines(frame.fleet);
    const withLinks = state.links ?? mesh.kind === "schematic";
    const links = withLinks ? await source.links(frame.fleet) : null;
    const sheets = mesh.kind === "earth" ? this.sheets : [];
    const numbers = numbersOf(frame, state.mode);
    const scale = showLegend(overview, index, frame, numbers, state);
    const device = mesh.indexOf.get(state.device) ?? -1;

    this.formats = formats;
    this.scene = {
      mesh,
      frame,
      links,
      sheets,
      borders: mesh.trace(frame.region),
      ...colouring(mesh, numbers, state.mode, scale),
    };
    reflectControls(this.state, overview, this.state.links ?? withLinks, source.live);
    showNotes(overview, index, this.scene, formats);
    this.timeline.describe(overview, formats, index);
    this.detail.showFacts(this.scene, state.device, device, formats);
    this.map.show(this.scene, device);
    if (this.revealing && state.device === this.state.device) {
      this.revealing = false;
      if (device >= 0) this.map.reveal(device);
    }
    showTooltip(this.scene, this.map.hovered, this.pointer, formats);
    if (state.device !== null) await this.detail.showCharts(overview, this.scene, index, state.device, device, formats);
  }

  async meshOf(start) {
    if (!this.meshes.has(start)) {
      if (this.meshes.size >= MESHES_KEPT) this.meshes.delete(this.meshes.keys().next().value);
      this.meshes.set(start, new Mesh(await this.source.fleet(start)));
    }
    return this.meshes.get(start);
  }
}

function colouring(mesh, numbers, mode, { level, palette }) {
  const levels = numbers.map((number) => (number === null ? -1 : level(number)));
  return { palette, levels, fills: mode === "samples" ? null : mesh.trace(levels) };
}
