// Holds what is being looked at, and brings every part of the page in line with it.
//
// A change only sets the state and asks for a refresh. One refresh runs at a time and is repeated if the state moved
// on meanwhile. So a fast drag skips ticks instead of queueing them, and a slow answer never overwrites a newer one.

import { readAddress, writeAddress } from "./address.js";
import { bindControls, reflectControls } from "./controls.js";
import { Detail, showTooltip } from "./detail.js";
import { byId, showProblem } from "./dom.js";
import { startSearch } from "./finder.js";
import { formatsFor, offsetAt } from "./format.js";
import { showLegend } from "./legend.js";
import { LISTS, rowsOf, showEpisode, showList } from "./lists.js";
import { FleetMap } from "./map.js";
import { traceMarks } from "./marks.js";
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
  lists = {};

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
      if (readAddress().signal !== this.state.signal) return location.reload();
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

  get address() {
    return { ...this.state, tick: this.state.tick === null ? null : this.ticks[this.index] };
  }

  /** The one asked for, if the browser knows it. */
  get zone() {
    return [this.state.zone, this.overview.zone, this.overview.day_zone, "UTC"].find(isZone);
  }

  get episode() {
    return this.lists.episodes?.find(({ episode_id }) => episode_id === this.state.episode);
  }

  setOverview(overview) {
    this.overview = overview;
    this.timeline.draw(overview);
    return this.change({});
  }

  async loadLists() {
    await this.refreshing;
    for (const name of Object.keys(LISTS)) {
      this.lists[name] = rowsOf((await this.source.list(name)).rows);
      // The chosen episode's path comes with its list.
      if (name === "episodes" && this.state.episode !== null) await this.change({});
      else if (this.scene) this.showLists();
    }
  }

  showLists() {
    const choose = ({ episode_id, device_id }) => (episode_id ? this.follow(episode_id) : this.find(device_id));
    for (const [name, rows] of Object.entries(this.lists)) showList(name, rows, this.overview, this.formats, choose);
    showEpisode(this.episode, this.lists.episodes ?? [], this.scene.frame, this.formats);
  }

  /** Goes to the episode's peak, or as near to it as this page's ticks allow. */
  async follow(id) {
    const { started, ended, peak_tick, peak_device_id } = this.lists.episodes.find((row) => row.episode_id === id);
    const during = this.ticks.filter((tick) => tick >= started && tick < (ended ?? Infinity));
    const nearer = (best, tick) => (Math.abs(tick - peak_tick) < Math.abs(best - peak_tick) ? tick : best);
    await this.change({ episode: id, device: null, tick: (during.length ? during : this.ticks).reduce(nearer) });
    this.map.reveal(this.scene.mesh.indexOf.get(peak_device_id) ?? this.scene.mesh.size);
    // On a phone, the map is above the lists.
    byId("episode").scrollIntoView({ block: "nearest" });
    byId("map").scrollIntoView({ block: "nearest" });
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
    if (Object.keys(changes).length) writeAddress(this.address);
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
    const rule = { ...overview, tolerance: overview.timeline.tolerance[index] };
    const formats = formatsFor(overview, rule.tolerance, this.zone);
    const frame = await source.frame(overview.timeline.tick[index]);
    const mesh = await this.meshOf(frame.fleet);
    if (mesh.kind === "earth") this.sheets ??= await source.outlines(frame.fleet);
    const withLinks = state.links ?? mesh.kind === "schematic";
    const links = withLinks ? await source.links(frame.fleet) : null;
    const sheets = mesh.kind === "earth" ? this.sheets : [];
    const numbers = numbersOf(frame, state.mode, rule);
    const scale = showLegend(overview, index, frame, numbers, state);
    const device = mesh.indexOf.get(state.device) ?? -1;

    this.formats = formats;
    this.scene = {
      mesh,
      frame,
      links,
      sheets,
      rule,
      marks: traceMarks(mesh, frame, this.episode && { ...this.episode, path: await source.path(state.episode) }),
      borders: mesh.trace(frame.region),
      ...colouring(mesh, numbers, state.mode, scale),
    };
    reflectControls(this.state, overview, this.zone, this.state.links ?? withLinks, source.live);
    showNotes(overview, this.scene, formats);
    this.timeline.describe(overview, formats, index, frame);
    this.showLists();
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

function isZone(name) {
  try {
    return Boolean(name) && Number.isFinite(offsetAt(0, name));
  } catch {
    return false;
  }
}

function colouring(mesh, numbers, mode, { level, palette }) {
  const levels = numbers.map((number) => (number === null ? -1 : level(number)));
  return { palette, levels, fills: mode === "samples" ? null : mesh.trace(levels) };
}
