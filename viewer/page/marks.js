// What is drawn over the areas' colours: stripes on retained values, and episodes with their paths.

import { dot, fill, paintEdge, pathAround, pathThrough, stroke } from "./paint.js";

const EPISODE = "#007a3d";

/** The outlines that this tick's marks need, and the chosen episode's path on the plane. */
export function traceMarks(mesh, frame, episode) {
  const labels = frame.region.map(() => -1);
  for (const [label, [, members]] of frame.episodes.entries()) for (const device of members) labels[device] = label;
  const anyRetained = Object.keys(frame.read_at).length > 0;
  return {
    retained: anyRetained ? mesh.trace(frame.region.map((_, device) => (device in frame.read_at ? 0 : -1)))[0] : [],
    episodes: frame.episodes.length ? mesh.trace(labels) : [],
    chosen: frame.episodes.findIndex(([id]) => id === episode?.episode_id),
    path: episode?.path.map(([tick, east, north]) => [tick, ...onPlane(mesh, east, north)]) ?? [],
  };
}

function onPlane({ kind, frame: [left, , right] }, east, north) {
  if (kind !== "earth") return [east, north];
  const turns = Math.round(((left + right) / 2 - east) / 360);
  return [east + 360 * turns, (Math.asinh(Math.tan((north * Math.PI) / 180)) * 180) / Math.PI];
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

export function paintEpisodes(pen, view, { mesh, frame, marks }) {
  // All but the chosen episode turns pale.
  const chosen = pathAround(marks.episodes[marks.chosen] ?? [], mesh, view);
  if (chosen) {
    fill(pen, pathThrough(mesh.footprint, view, true), "#ffffff99");
    pen.globalCompositeOperation = "destination-out";
    fill(pen, chosen, "#fff");
    pen.globalCompositeOperation = "source-over";
  }
  marks.episodes.forEach((rings, label) => {
    paintEdge(pen, pathAround(rings, mesh, view), mesh, view, EPISODE, label === marks.chosen ? 3.5 : 2.5);
  });
  if (!marks.path.length) return;
  const line = pathThrough([marks.path.flatMap(([, x, y]) => [x, y])], view, false);
  stroke(pen, line, "#ffffffb0", 3);
  stroke(pen, line, "#1d2330", 1.4);
  // A ring where it began, and a dot where it is.
  const now = marks.chosen < 0 ? [] : marks.path.filter(([tick]) => tick <= frame.tick).slice(-1);
  for (const [at, [, x, y]] of [marks.path[0], ...now].entries()) {
    const centre = [x * view.scale + view.left, view.top - y * view.scale];
    dot(pen, ...centre, at ? 7 : 5.5, at ? "#fff" : EPISODE);
    dot(pen, ...centre, at ? 5 : 3, at ? EPISODE : "#fff");
  }
}
