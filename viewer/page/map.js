// The map: Leaflet pans and zooms the plane, and four canvases are painted for whatever it shows.

import { byId, element } from "./dom.js";
import { formatNumber, roundStep } from "./format.js";
import { paintEpisodes, paintRetained } from "./marks.js";
import { paintAreas, paintDevices, paintFocus, paintLand, paintLinks } from "./paint.js";

const METRES_PER_DEGREE = 111195;
const PICK_PIXELS = 14;

export class FleetMap {
  scene = null;
  selected = -1;
  hovered = -1;

  /** `onHover` gets a device's index (-1 for none) and the pointer's place; `onSelect` gets the index. */
  constructor({ onHover, onSelect }) {
    this.leaflet = L.map("map", {
      crs: L.CRS.Simple,
      attributionControl: false,
      zoomControl: false,
      keyboard: false,
      trackResize: false,
      zoomSnap: 0,
      wheelPxPerZoomLevel: 100,
    });
    this.layers = Object.fromEntries(
      ["land", "areas", "episodes", "focus"].map((name) => {
        const canvas = element("canvas", { id: `${name}-canvas` });
        // An SVG overlay carries any element through Leaflet's zoom animation.
        return [name, { canvas, overlay: L.svgOverlay(canvas, L.latLngBounds([0, 0], [1, 1])).addTo(this.leaflet) }];
      }),
    );
    this.addControls();
    this.leaflet.on("moveend", () => this.paintAll());
    this.leaflet.on("click", (event) => onSelect(this.deviceAt(event.latlng)));
    this.leaflet.on("mousemove mouseout movestart", ({ type, latlng, containerPoint }) => {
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
    this.leaflet.on("movestart", () => {
      this.framed = false;
    });
    new ResizeObserver(() => this.resize()).observe(byId("map"));
  }

  /** A view that nobody has moved goes on framing the fleet. */
  resize() {
    const { framed } = this;
    const before = this.leaflet.getSize();
    this.leaflet.invalidateSize();
    if (framed && !before.equals(this.leaflet.getSize())) this.frameFleet();
  }

  addControls() {
    const zoom = L.control.zoom({ position: "topright" }).addTo(this.leaflet);
    const home = element("a", { href: "#", title: "Frame the fleet (0)", role: "button", id: "home" });
    home.setAttribute("aria-label", "Frame the fleet");
    L.DomEvent.disableClickPropagation(home)
      .on(home, "click", L.DomEvent.stop)
      .on(home, "click", () => this.frameFleet());
    zoom.getContainer().append(home);
    this.scaleBar = element("div", { className: "scale", id: "scale" });
    Object.assign(L.control({ position: "bottomright" }), { onAdd: () => this.scaleBar }).addTo(this.leaflet);
  }

  show(scene, selected) {
    const before = this.scene?.mesh;
    this.scene = scene;
    this.selected = selected;
    if (before !== scene.mesh) this.hovered = -1;
    const elsewhere =
      before !== scene.mesh && (before?.kind !== scene.mesh.kind || !boundsOf(before).intersects(boundsOf(scene.mesh)));
    if (elsewhere) this.frameFleet();
    else this.paintFleet();
    // The view in which another signal was left.
    if (before || !history.state?.view) return;
    this.leaflet.setView(...history.state.view, { animate: false, reset: true });
    this.framed = false;
  }

  get chosenView() {
    return this.framed || !this.scene ? null : [{ ...this.leaflet.getCenter() }, this.leaflet.getZoom()];
  }

  frameFleet() {
    const { mesh } = this.scene;
    const [left, bottom, right, top] = mesh.frame;
    // A page in a hidden frame has no size yet.
    const size = L.point(Math.max(byId("map").clientWidth, 100), Math.max(byId("map").clientHeight, 100));
    // The switches cover the top of the map.
    const [above, around] = [byId("modes").offsetHeight + 18, 16];
    const fitting = Math.min((size.x - 2 * around) / (right - left), (size.y - above - around) / (top - bottom));
    const scale = Math.min(fitting, 90 / mesh.reach);
    const zoom = Math.log2(scale);
    const widest = mesh.kind === "earth" ? Math.min(Math.log2(size.x / 400), zoom) : zoom - 12;
    Object.assign(this.leaflet.options, { minZoom: widest, maxZoom: Math.log2(4000 / mesh.reach) });
    // Where there is room, the fleet steps aside for the legend in the bottom left corner.
    const slack = (size.x - (right - left) * scale) / 2;
    const legend = byId("legend");
    const aside = legend.offsetTop < size.y ? Math.max(Math.min(legend.offsetWidth + 24 - slack, slack - 56), 0) : 0;
    const centre = [(bottom + top) / 2 + (above - around) / 2 / scale, (left + right) / 2 - aside / scale];
    this.leaflet.setView(centre, zoom, { animate: false, reset: true });
    this.framed = true;
  }

  /** Brings a device into view, if it is not. */
  reveal(device) {
    const [x, y] = this.scene.mesh.points.slice(2 * device, 2 * device + 2);
    if (Number.isFinite(x) && !this.leaflet.getBounds().pad(-0.03).contains([y, x]))
      this.leaflet.setView([y, x], this.leaflet.getZoom(), { animate: false, reset: true });
  }

  deviceAt({ lat, lng }) {
    const { mesh } = this.scene;
    const device = mesh.nearest(lng, lat, Math.max(3.5 * mesh.reach, PICK_PIXELS / this.view.scale));
    const [x, y] = mesh.points.slice(2 * device, 2 * device + 2);
    const close = Math.hypot(x - lng, y - lat) * this.view.scale < PICK_PIXELS;
    return device >= 0 && (close || mesh.covers(lng, lat)) ? device : -1;
  }

  paintAll() {
    if (!this.scene) return;
    const bounds = this.leaflet.getBounds();
    const { x: width, y: height } = this.leaflet.getSize();
    const scale = 2 ** this.leaflet.getZoom();
    this.view = { scale, width, height, left: -bounds.getWest() * scale, top: bounds.getNorth() * scale };
    for (const { overlay } of Object.values(this.layers)) overlay.setBounds(bounds);
    paintLand(this.cleared("land"), this.view, this.scene.sheets);
    this.paintFleet();
    this.showScale();
  }

  paintFleet() {
    const pen = this.cleared("areas");
    paintAreas(pen, this.view, this.scene);
    paintRetained(pen, this.view, this.scene);
    if (this.scene.links) paintLinks(pen, this.view, this.scene);
    paintDevices(pen, this.view, this.scene);
    paintEpisodes(this.cleared("episodes"), this.view, this.scene);
    this.paintFocus();
  }

  paintFocus() {
    const pen = this.cleared("focus");
    if (this.hovered >= 0) paintFocus(pen, this.view, this.scene, this.hovered, "#1d2330");
    if (this.selected >= 0) paintFocus(pen, this.view, this.scene, this.selected, "#0b6e8a");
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

const boundsOf = ({ frame: [left, bottom, right, top] }) => L.latLngBounds([bottom, left], [top, right]);
