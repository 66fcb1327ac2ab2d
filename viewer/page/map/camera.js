// The one place that decides which part of the plane is on screen.
//
// A choice or a link brings a wish, which is granted once. Without one, the scale is the user's. The view then moves
// only to keep up with a selected device that has moved, or with a fleet that it has framed untouched.

import { byId } from "../dom.js";
import { asWritten, pointOf, toPlane, UNIT_PIXELS, writtenAt } from "./plane.js";

// In pixels: the margin of a framed box, the margin that a followed device keeps, and the largest size of a reach.
const FRAME_MARGIN = 16;
const CLEAR_MARGIN = 32;
const FRAMED_REACH = 90;
const CLOSEST_REACH = 4000;
const STREET_ZOOM = 19;

const zoomFor = (scale) => Math.log2(scale / UNIT_PIXELS);

export class Camera {
  scene = null;
  /** Nobody has moved the view since it framed the fleet. */
  framed = false;

  constructor(leaflet) {
    this.leaflet = leaflet;
    leaflet.on("movestart", () => {
      this.framed = false;
    });
    // Leaflet's buttons call these.
    Object.assign(leaflet, { zoomIn: (by) => this.zoomBy(by), zoomOut: (by) => this.zoomBy(-by) });
    new ResizeObserver(() => this.resize()).observe(byId("map"));
  }

  get scale() {
    return UNIT_PIXELS * 2 ** this.leaflet.getZoom();
  }

  /** A page in a hidden frame has no size yet. */
  get size() {
    return [byId("map").clientWidth, byId("map").clientHeight].map((side) => Math.max(side, 100));
  }

  /** For a link: the centre and the zoom, or null if opening the link would frame the fleet just so. */
  get view() {
    if (!this.scene) return null;
    const [{ lat, lng }, zoom] = [this.leaflet.getCenter(), this.leaflet.getZoom()];
    const [[x, y], usual] = this.fleetView();
    const atHome = Math.abs(zoom - usual) < 1e-6 && Math.hypot(x - lng, y - lat) * this.scale < 2;
    if (atHome && !this.scene.episode && (!this.subject || this.isClear(this.subject))) return null;
    return [...writtenAt(this.scene.mesh, [lng, lat], this.scale), Number(zoom.toFixed(4))];
  }

  /** The point that was chosen, if any. */
  get subject() {
    const { mesh, selected, pin, episode } = this.scene;
    return pointOf(mesh, selected.device) ?? pin ?? (episode ? pointOf(mesh, episode.peakDevice) : null);
  }

  /** `wish` may have `anew` to start from the whole fleet, a link's `view`, and what to `show`. */
  update(scene, wish) {
    const before = this.scene;
    const { mesh, selected } = scene;
    this.scene = scene;
    if (wish?.view)
      return this.go(toPlane(mesh, asWritten(mesh, wish.view)), Math.min(Math.max(wish.view[2], -60), 60));
    if (wish?.anew || before?.mesh.kind !== mesh.kind) this.frameFleet();
    const point = pointOf(mesh, selected.device);
    const box = wish?.show === "episode" ? episodeBox(scene) : wish?.show === "neighbours" && neighboursBox(scene);
    if (box) return this.go(...this.viewOf(box, wish.show === "episode" ? FRAMED_REACH : CLOSEST_REACH));
    if (wish?.show) return this.reveal(this.subject);
    if (!before || before.mesh === mesh) return;
    if (!point) return this.framed && this.keepFleet();
    if (before.selected.id === selected.id && `${pointOf(before.mesh, before.selected.device)}` !== `${point}`)
      this.reveal(point);
  }

  frameFleet() {
    this.go(...this.fleetView());
    this.framed = true;
  }

  zoomBy(steps) {
    const { lat, lng } = this.leaflet.getCenter();
    const [widest, closest] = [this.leaflet.getMinZoom(), this.leaflet.getMaxZoom()];
    this.go(this.subject ?? [lng, lat], Math.min(Math.max(this.leaflet.getZoom() + steps, widest), closest));
  }

  /** Never zooms in, and zooms out with room to spare, so that a fleet that moves does not make the map pulse. */
  keepFleet() {
    const [left, bottom, right, top] = this.scene.mesh.frame;
    if (this.leaflet.getBounds().contains(L.latLngBounds([bottom, left], [top, right]))) return;
    const [[centre, fitting], zoom] = [this.fleetView(), this.leaflet.getZoom()];
    this.go(centre, fitting < zoom ? fitting - 0.25 : zoom);
    this.framed = true;
  }

  reveal(point) {
    if (point && !this.isClear(point)) this.go(point, this.leaflet.getZoom());
  }

  /** Whether a point is on screen, and neither near an edge nor under a card. */
  isClear([x, y]) {
    const map = byId("map").getBoundingClientRect();
    const at = this.leaflet.latLngToContainerPoint([y, x]).add([map.left, map.top]);
    const within = ({ left, top, right, bottom }, by) =>
      at.x > left - by && at.x < right + by && at.y > top - by && at.y < bottom + by;
    const covers = [...cards(), byId("notice"), byId("home").parentElement];
    return within(map, -CLEAR_MARGIN) && !covers.some((card) => within(card.getBoundingClientRect(), 12));
  }

  resize() {
    const [{ framed }, before] = [this, this.leaflet.getSize()];
    this.leaflet.invalidateSize();
    if (!this.scene || before.equals(this.leaflet.getSize())) return;
    if (framed) this.frameFleet();
    this.reveal(pointOf(this.scene.mesh, this.scene.selected.device));
  }

  fleetView() {
    return this.viewOf(this.scene.mesh.frame, FRAMED_REACH);
  }

  /** The centre and zoom that fit a box, at no more than `reachPixels` for the fleet's reach. */
  viewOf([left, bottom, right, top], reachPixels) {
    const [[width, height], covered] = [this.size, cards().length > 0];
    const above = covered ? byId("modes").offsetHeight + 18 : FRAME_MARGIN;
    const fitting = Math.min(
      (width - 2 * FRAME_MARGIN) / (right - left),
      (height - above - FRAME_MARGIN) / (top - bottom),
    );
    const scale = Math.min(fitting, reachPixels / this.scene.mesh.reach);
    // Where there is room, the box steps aside for the legend in the bottom left corner.
    const slack = (width - (right - left) * scale) / 2;
    const aside = covered ? Math.max(Math.min(byId("legend").offsetWidth + 24 - slack, slack - 56), 0) : 0;
    const centre = [(left + right) / 2 - aside / scale, (bottom + top) / 2 + (above - FRAME_MARGIN) / 2 / scale];
    return [centre, zoomFor(scale)];
  }

  go([x, y], zoom) {
    const { kind, reach } = this.scene.mesh;
    const earth = kind === "earth";
    Object.assign(this.leaflet.options, {
      minZoom: Math.min(earth ? zoomFor(this.size[0] / 400) : this.fleetView()[1] - 12, zoom),
      maxZoom: Math.max(zoomFor(CLOSEST_REACH / reach), earth ? STREET_ZOOM : zoom, zoom),
    });
    this.leaflet.setView([y, x], zoom, { animate: false, reset: true });
  }
}

/** The cards that lie over the map. On a phone they are below it. */
const cards = () => ["switches", "legend"].map(byId).filter((card) => getComputedStyle(card).position === "absolute");

/** Its members, its peak's device and its path. */
function episodeBox({ mesh, episode }) {
  if (!episode) return null;
  const members = [...(episode.members ?? []), episode.peakDevice].map((device) => pointOf(mesh, device));
  const points = [...members.filter(Boolean), ...episode.path.map(({ point }) => point)];
  if (!points.length) return null;
  const [low, high] = [Math.min, Math.max].map((end) => points.reduce((a, b) => [end(a[0], b[0]), end(a[1], b[1])]));
  const margin = 2 * mesh.reach;
  return [low[0] - margin, low[1] - margin, high[0] + margin, high[1] + margin];
}

/** Around the device, out to its neighbours, but not to one that is far beyond the others. */
function neighboursBox({ mesh, selected }) {
  const point = pointOf(mesh, selected.device);
  if (!point) return null;
  const [x, y] = point;
  const others = selected.neighbours.map((device) => pointOf(mesh, device)).filter(Boolean);
  const away = others.map((other) => Math.hypot(other[0] - x, other[1] - y)).sort((a, b) => a - b);
  const near = away.length ? Math.min(away.at(-1), 3 * away[away.length >> 1]) : 2 * mesh.reach;
  const radius = 1.15 * Math.max(near, mesh.reach / 8);
  return [x - radius, y - radius, x + radius, y + radius];
}
