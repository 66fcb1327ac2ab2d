// The estimated surface as a colour mode. It fades as its interval widens, and is clear where there is no estimate.

import { element, showProblem } from "../dom.js";
import { onScreen } from "../map/plane.js";
import { canEstimate, estimateName, estimatesOn } from "./estimates.js";

const CELL_PIXELS = 6;
const MOST_CELLS_ACROSS = 300;
const FAINTEST = 0.15;

// The raster of the last view. A new tick waits for its own estimates on it, so that playing does not flicker.
let rasterInView = null;
let surfaceTitle = "";

export const surfaceMode = {
  label: "Surface",
  key: "v",
  title: () => surfaceTitle,
  offered: canEstimate,

  async load(source, scene) {
    surfaceTitle = `${estimateName(source)}, faded where unsure`;
    return { source, picture: rasterInView && (await pictureOf(source, scene, rasterInView)) };
  },

  paint(pen, view, scene, repaint) {
    const { surface } = scene;
    const raster = rasterOf(view);
    if (JSON.stringify(raster) !== JSON.stringify(rasterInView)) rasterInView = raster;
    if (surface.picture?.raster !== rasterInView && surface.asked !== rasterInView) {
      surface.asked = rasterInView;
      pictureOf(surface.source, scene, rasterInView).then((picture) => {
        if (picture.raster !== surface.asked) return;
        surface.picture = picture;
        repaint();
      }, showProblem);
    }
    if (!surface.picture) return;
    const { left, bottom, right, top } = surface.picture.raster;
    const size = [(right - left) * view.scale, (top - bottom) * view.scale];
    pen.drawImage(surface.picture.canvas, ...onScreen(view, [left, top]), ...size);
  },
};

function rasterOf({ scale, left, top, width, height }) {
  const cells = (pixels) => Math.min(Math.max(Math.ceil(pixels / CELL_PIXELS), 1), MOST_CELLS_ACROSS);
  const edges = {
    left: -left / scale,
    bottom: (top - height) / scale,
    right: (width - left) / scale,
    top: top / scale,
  };
  return { ...edges, columns: cells(width), rows: cells(height) };
}

async function pictureOf(source, scene, raster) {
  const { estimate, half, usual } = await estimatesOn(source, scene, raster);
  const { level, palette } = scene.scale;
  const colours = palette.map(({ colour }) => colour.match(/\d+/g).map(Number));
  const pixels = new ImageData(raster.columns, raster.rows);
  estimate.forEach((value, cell) => {
    if (value === null) return;
    const strength = half[cell] > usual ? Math.max(usual / half[cell], FAINTEST) : 1;
    pixels.data.set([...colours[level(value)], 255 * strength], 4 * cell);
  });
  const canvas = element("canvas", { width: raster.columns, height: raster.rows });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return { raster, canvas };
}
