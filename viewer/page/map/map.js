// The map: Leaflet pans and zooms the plane, and four canvases are painted for whatever it shows.

import { byId, element } from "../dom.js";
import { formatNumber, roundStep } from "../format.js";
import { MODES } from "../modes.js";
import { addBasemap, hasBasemap } from "./basemap.js";
import { Camera } from "./camera.js";
import { paintChosen, paintEpisodes, paintRetained } from "./marks.js";
import { INK, paintAreas, paintDevices, paintFocus, paintLand, paintLinks } from "./paint.js";
import { planeCrs, pointOf, writtenAt } from "./plane.js";

const METRES_PER_DEGREE = 111195;
const PICK_PIXELS = 14;

export class FleetMap {
  scene = null;
  hovered = -1;

  /** `onHover` gets a device's index (-1 for none) and the pointer. `onClick` gets an id or null, and the place. */
  constructor({ onHover, onClick, onMove }) {
    this.leaflet = L.map("map", {
      crs: planeCrs(),
      attributionControl: false,
      zoomControl: false,
      keyboard: false,
      trackResize: false,
      zoomSnap: 0,
      wheelPxPerZoomLevel: 100,
    });
    this.camera = new Camera(this.leaflet);
    // Below a basemap's tiles, so that it shows where they are missing.
    this.leaflet.createPane("land").style.zIndex = 100;
    this.layers = Object.fromEntries(
      ["land", "areas", "episodes", "focus"].map((name) => {
        const canvas = element("canvas", { id: `${name}-canvas` });
        const pane = name === "land" ? name : "overlayPane";
        // An SVG overlay carries any element through Leaflet's zoom animation.
        const overlay = L.svgOverlay(canvas, L.latLngBounds([0, 0], [1, 1]), { pane }).addTo(this.leaflet);
        return [name, { canvas, overlay }];
      }),
    );
    this.addControls();
    this.leaflet.on("moveend", () => {
      if (!this.scene || this.updating) return;
      this.paintAll();
      onMove();
    });
    this.leaflet.on("click", ({ latlng }) => {
      const { mesh } = this.scene;
      const place = mesh.kind === "schematic" ? null : writtenAt(mesh, [latlng.lng, latlng.lat], this.view.scale);
      onClick(mesh.ids[this.deviceAt(latlng)] ?? null, place);
    });
    this.leaflet.on("mousemove mouseout movestart", ({ type, latlng, containerPoint }) => {
      if (!this.view) return;
      // A tap also sends a mouse move, but nothing would end that hover.
      const device = type === "mousemove" && !this.touched ? this.deviceAt(latlng) : -1;
      byId("map").classList.toggle("pointing", device >= 0);
      if (device !== this.hovered) {
        this.hovered = device;
        this.paintFocus();
      }
      onHover(device, containerPoint);
    });
    byId("map").addEventListener("pointerover", ({ pointerType }) => {
      this.touched = pointerType === "touch";
    });
  }

  addControls() {
    const zoom = L.control.zoom({ position: "topright" }).addTo(this.leaflet);
    const home = element("a", { href: "#", title: "Frame the fleet (0)", role: "button", id: "home" });
    home.setAttribute("aria-label", "Frame the fleet");
    L.DomEvent.disableClickPropagation(home)
      .on(home, "click", L.DomEvent.stop)
      .on(home, "click", () => this.camera.frameFleet());
    zoom.getContainer().append(home);
    this.scaleBar = element("div", { className: "scale", id: "scale" });
    Object.assign(L.control({ position: "bottomright" }), { onAdd: () => this.scaleBar }).addTo(this.leaflet);
  }

  show(scene, wish) {
    const first = !this.scene;
    if (this.scene?.mesh !== scene.mesh) this.hovered = -1;
    this.scene = scene;
    // However often the camera moves, the map is painted once.
    this.updating = true;
    this.camera.update(scene, wish);
    this.updating = false;
    if (first && hasBasemap(scene.mesh)) addBasemap(this.leaflet);
    if (this.bounds?.equals(this.leaflet.getBounds(), 0.01 / this.camera.scale)) this.paintFleet();
    else this.paintAll();
  }

  /** A device has all its ground, except under a surface or a peak's mark. */
  deviceAt({ lat, lng }) {
    const { mesh, mode, episode } = this.scene;
    const isClose = (device) => {
      const point = pointOf(mesh, device);
      return point !== null && Math.hypot(point[0] - lng, point[1] - lat) * this.view.scale < PICK_PIXELS;
    };
    if (episode && isClose(episode.peakDevice)) return episode.peakDevice;
    const device = mesh.nearest(lng, lat, Math.max(3.5 * mesh.reach, PICK_PIXELS / this.view.scale));
    return isClose(device) || (!MODES[mode].paint && mesh.covers(lng, lat)) ? device : -1;
  }

  paintAll() {
    const [bounds, { scale }] = [this.leaflet.getBounds(), this.camera];
    const { x: width, y: height } = this.leaflet.getSize();
    this.bounds = bounds;
    this.view = { scale, width, height, left: -bounds.getWest() * scale, top: bounds.getNorth() * scale };
    for (const { overlay } of Object.values(this.layers)) overlay.setBounds(bounds);
    paintLand(this.cleared("land"), this.view, this.scene.sheets);
    this.paintFleet();
    this.showScale();
  }

  paintFleet() {
    const [pen, { view, scene }] = [this.cleared("areas"), this];
    const { paint } = MODES[scene.mode];
    if (paint) paint(pen, view, scene, () => this.paintFleet());
    else {
      // A basemap's own coasts are finer.
      paintAreas(pen, view, hasBasemap(scene.mesh) ? { ...scene, sheets: [] } : scene);
      paintRetained(pen, view, scene);
    }
    if (scene.links) paintLinks(pen, view, scene);
    paintDevices(pen, view, scene);
    paintEpisodes(this.cleared("episodes"), view, scene);
    this.paintFocus();
  }

  paintFocus() {
    const pen = this.cleared("focus");
    if (this.hovered >= 0) paintFocus(pen, this.view, this.scene, this.hovered, INK);
    paintChosen(pen, this.view, this.scene);
  }

  cleared(layer) {
    const { canvas } = this.layers[layer];
    canvas.width = Math.round(this.view.width * devicePixelRatio);
    canvas.height = Math.round(this.view.height * devicePixelRatio);
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    return pen;
  }

  showScale() {
    const { kind } = this.scene.mesh;
    // Mercator stretches lengths by the hyperbolic cosine of its own y. The bar holds for the middle of the view.
    const stretch = Math.cosh((this.leaflet.getCenter().lat * Math.PI) / 180);
    const perPixel = (kind === "earth" ? METRES_PER_DEGREE / stretch : 1) / this.view.scale;
    const length = roundStep(120 * perPixel);
    const [number, unit] = kind !== "earth" ? [length, ""] : length < 1000 ? [length, " m"] : [length / 1000, " km"];
    this.scaleBar.hidden = kind === "schematic";
    this.scaleBar.style.width = `${length / perPixel}px`;
    this.scaleBar.textContent = formatNumber(number, number) + unit;
  }
}
