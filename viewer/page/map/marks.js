// What is drawn over the areas' colours: stripes on retained values, episodes, and what is chosen.

import { dot, fill, INK, paintEdge, paintFocus, pathAround, pathThrough, stroke } from "./paint.js";
import { onScreen, pointOf } from "./plane.js";

const EPISODE = "#007a3d";
const CHOSEN = "#0b6e8a";

/** The outlines that this tick's marks need. */
export function traceMarks(mesh, frame) {
  const labels = frame.region.map(() => -1);
  for (const [label, [, members]] of frame.episodes.entries()) for (const device of members) labels[device] = label;
  const anyRetained = Object.keys(frame.read_at).length > 0;
  return {
    retained: anyRetained ? mesh.trace(frame.region.map((_, device) => (device in frame.read_at ? 0 : -1)))[0] : [],
    episodes: frame.episodes.length ? mesh.trace(labels) : [],
  };
}

export function paintRetained(pen, view, { mesh, marks }) {
  const area = pathAround(marks.retained ?? [], mesh, view);
  if (!area) return;
  const tile = Object.assign(document.createElement("canvas"), { width: 6, height: 6 });
  stroke(tile.getContext("2d"), new Path2D("M-1 1l2-2M0 6l6-6M5 7l2-2"), "#fff", 1.6);
  pen.globalCompositeOperation = "source-atop";
  fill(pen, area, pen.createPattern(tile, "repeat"));
  pen.globalCompositeOperation = "source-over";
}

function paintLine(pen, view, points, colour, width) {
  if (points.length < 2) return;
  const line = pathThrough([points.flat()], view, false);
  stroke(pen, line, "#ffffffb0", width + 1.6);
  stroke(pen, line, colour, width);
}

export function paintEpisodes(pen, view, { mesh, frame, marks, episode }) {
  // All but the chosen episode turns pale.
  const chosen = pathAround(marks.episodes[episode?.label] ?? [], mesh, view);
  if (chosen) {
    fill(pen, pathThrough(mesh.footprint, view, true), "#ffffff99");
    pen.globalCompositeOperation = "destination-out";
    fill(pen, chosen, "#fff");
    pen.globalCompositeOperation = "source-over";
  }
  marks.episodes.forEach((rings, label) => {
    paintEdge(pen, pathAround(rings, mesh, view), mesh, view, EPISODE, label === episode?.label ? 3.5 : 2.5);
  });
  if (!episode?.path.length) return;
  const { path, members } = episode;
  paintLine(
    pen,
    view,
    path.map(({ point }) => point),
    INK,
    1.4,
  );
  // A ring where it began, and a dot where it is.
  const now = members ? path.filter(({ tick }) => tick <= frame.tick).slice(-1) : [];
  for (const [at, { point }] of [path[0], ...now].entries()) {
    dot(pen, ...onScreen(view, point), at ? 7 : 5.5, at ? "#fff" : EPISODE);
    dot(pen, ...onScreen(view, point), at ? 5 : 3, at ? EPISODE : "#fff");
  }
}

/** The peak's device, a clicked place, and the selected device with its trail and its neighbours. */
export function paintChosen(pen, view, scene) {
  const { mesh, selected, episode, pin } = scene;
  const shape = (point, outline, colour) => {
    const path = new Path2D(`M${onScreen(view, point).join(" ")}${outline}z`);
    stroke(pen, path, "#fff", 3.5);
    fill(pen, path, colour);
  };
  const peak = episode && pointOf(mesh, episode.peakDevice);
  if (peak) shape(peak, episode.side === "below" ? "m0 12l-11-19h22" : "m0-12l-11 19h22", INK);
  if (pin) shape(pin, "l-6-12a7 7 0 1 1 12 0", CHOSEN);
  const point = pointOf(mesh, selected.device);
  if (!point) return;
  paintLine(pen, view, selected.trail, CHOSEN, 2);
  for (const step of selected.trail) dot(pen, ...onScreen(view, step), 2.5, CHOSEN);
  for (const other of selected.neighbours.map((device) => pointOf(mesh, device)).filter(Boolean)) {
    paintLine(pen, view, [point, other], "#5d6675", 1);
    dot(pen, ...onScreen(view, other), 5.5, "#fff");
    dot(pen, ...onScreen(view, other), 4, "#5d6675");
  }
  paintFocus(pen, view, scene, selected.device, CHOSEN);
}
