// Holds what is being looked at, and brings every part of the page in line with it.
//
// A change only sets the state and asks for a refresh. One refresh runs at a time and is repeated if the state moved
// on meanwhile. So a fast drag skips ticks instead of queueing them, and a slow answer never overwrites a newer one.

import { readAddress, writeAddress } from "./address.js";
import { toDevice, toEpisode, toLink, toTrouble } from "./choices.js";
import { bindControls, reflectControls } from "./controls.js";
import { bringUp, byId, showNotice, showProblem } from "./dom.js";
import { doubtsOf } from "./doubts.js";
import { Findings } from "./findings.js";
import { PROBES } from "./layers.js";
import { showLegend } from "./map/legend.js";
import { FleetMap } from "./map/map.js";
import { Scenes } from "./map/scene.js";
import { Detail } from "./panels/detail.js";
import { showEpisode } from "./panels/episode.js";
import { Evidence } from "./panels/evidence.js";
import { showTooltip } from "./panels/facts.js";
import { startSearch } from "./panels/finder.js";
import { Lists } from "./panels/lists.js";
import { showNotes } from "./panels/notes.js";
import { showPlace } from "./panels/place.js";
import { Timeline } from "./panels/timeline.js";
import { indexAt } from "./ticks.js";

const PLAY_INTERVAL = 200;

export class Viewer {
  /** The link that is yet to be opened. */
  link = readAddress();
  /** A null tick is the newest, whichever that is; a null mode is the folder's usual one;
   * null links are shown only where they decide the layout. */
  state = { ...this.link.state };
  /** What the camera is to show next, if a choice has asked for anything. */
  wish = null;
  scene = null;
  playing = false;
  failed = false;

  constructor(source) {
    const goTo = (index) => this.goTo(index);
    this.source = source;
    this.findings = new Findings(source);
    this.scenes = new Scenes(source, this.findings);
    this.timeline = new Timeline(goTo);
    this.detail = new Detail(source, goTo);
    this.evidence = new Evidence(goTo);
    this.lists = new Lists(this.findings, (row) =>
      row.episode_id ? this.chooseEpisode(row.episode_id) : this.choose("detail", ...toTrouble(this, row)),
    );
    this.map = new FleetMap({
      onHover: (device, pointer) => {
        this.pointer = pointer;
        showTooltip(this.scene, device, pointer);
      },
      onClick: (device, place) => {
        const changes = { device, place: device === null && PROBES.length ? place : null };
        this.choose(device === null ? "place" : "detail", changes);
      },
      onMove: () => writeAddress(this.shown),
    });
    bindControls(this);
    startSearch(this);
    window.addEventListener("hashchange", () => {
      this.link = readAddress();
      if (this.link.state.signal !== this.state.signal) return location.reload();
      this.change({});
    });
  }

  get ticks() {
    return this.overview.timeline.tick;
  }

  get index() {
    return indexAt(this.ticks, this.state.tick);
  }

  /** What a link must hold to show the same again. */
  get shown() {
    const following = this.source.live && this.state.tick === null;
    return { ...this.state, tick: this.ticks[this.index], view: this.map.camera.view, following };
  }

  setOverview(overview) {
    this.overview = overview;
    this.timeline.draw(overview);
    return this.change({});
  }

  async loadLists() {
    await this.refreshing;
    for (const name of ["episodes", "suspects", "outliers", "roster"]) {
      // A report's lists never change, and the first view may have needed some.
      if (this.findings.rows[name] && !this.source.live) continue;
      if (!(await this.findings.load(name))) continue;
      // What is chosen may be in the list.
      if (this.state.device !== null || this.state.episode !== null) await this.change({});
      else if (this.scene) this.lists.show(this.scene, this.state);
    }
  }

  chooseDevice = (id) =>
    this.choose("detail", ...toDevice(this, id, this.scene.frame.tick, this.scene.mesh.indexOf.has(id)));

  chooseEpisode = (id) => this.choose("episode", ...toEpisode(this, this.findings.episode(id)));

  /** Also brings the panel that tells of the choice on screen. */
  async choose(panel, changes, wish) {
    if ("tick" in changes) this.play(false);
    await this.change(changes, wish);
    bringUp(panel);
  }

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

  change(changes, wish = this.wish) {
    // Whoever moves on has read the doubts about how they came here.
    if (Object.keys(changes).length) Object.assign(this.state, { doubts: [] }, changes);
    this.wish = wish;
    this.timeline.point(this.index);
    this.stale = true;
    this.refreshing ??= this.refresh();
    return this.refreshing;
  }

  async refresh() {
    document.body.setAttribute("aria-busy", true);
    while (this.stale) {
      const error = await this.render().catch((error) => error);
      this.failed = Boolean(error);
      showProblem(error);
    }
    this.refreshing = null;
    document.body.setAttribute("aria-busy", false);
  }

  async render() {
    this.stale = false;
    const { link } = this;
    if (link) {
      [this.state, this.wish] = await toLink(this, link);
      if (this.link === link) this.link = null;
      this.timeline.point(this.index);
    }
    const { findings, wish } = this;
    const state = { ...this.state };
    const scene = await this.scenes.compose(this.overview, this.index, state);
    this.scene = scene;
    reflectControls(state, scene, this.source.live);
    showLegend(scene);
    showNotes(scene);
    showNotice(doubtsOf(state, findings, scene));
    showEpisode(scene, (id, tick) => this.choose("detail", { device: id, place: null, tick }, { show: "device" }));
    this.timeline.describe(scene);
    this.lists.show(scene, state);
    this.detail.showFacts(scene, (id) => this.choose("episode", { episode: id }));
    this.evidence.show(scene);
    this.map.show(scene, wish);
    if (this.wish === wish) this.wish = null;
    showTooltip(scene, this.map.hovered, this.pointer);
    writeAddress(this.shown);
    // The search needs the roster as soon as the page is ready.
    await Promise.all([this.detail.showCharts(scene), showPlace(this.source, scene), findings.need("roster")]);
  }
}
