// Draws on canvases. A view maps the plane to the screen: x * scale + left, and top - y * scale.

export const INK = "#1d2330";
const SEA = "#e3ebf0";
const LAND = "#fafaf8";
// In a fleet of more than CROWD devices, dots closer than DOT_ROOM pixels would hide the areas.
export const CROWD = 5000;
const DOT_ROOM = 7;

export function pathThrough(lines, { scale, left, top }, closed) {
  const path = new Path2D();
  for (const line of lines) {
    path.moveTo(line[0] * scale + left, top - line[1] * scale);
    for (let i = 2; i < line.length; i += 2) path.lineTo(line[i] * scale + left, top - line[i + 1] * scale);
    // closePath takes time in proportion to the whole path.
    if (closed) path.lineTo(line[0] * scale + left, top - line[1] * scale);
  }
  return path;
}

/** The rings that reach the screen, or null if none does. */
export function pathAround(rings, { corners }, { scale, left, top, width, height }) {
  let path = null;
  for (const ring of rings) {
    let sides = 15;
    for (let i = 0; i < ring.length && sides; i++) {
      const x = corners[2 * ring[i]] * scale + left;
      const y = top - corners[2 * ring[i] + 1] * scale;
      sides &= (x < 0) | ((x > width) << 1) | ((y < 0) << 2) | ((y > height) << 3);
    }
    if (sides) continue;
    path ??= new Path2D();
    path.moveTo(corners[2 * ring.at(-1)] * scale + left, top - corners[2 * ring.at(-1) + 1] * scale);
    for (const corner of ring) path.lineTo(corners[2 * corner] * scale + left, top - corners[2 * corner + 1] * scale);
  }
  return path;
}

export function stroke(pen, path, colour, width) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.lineJoin = "round";
  pen.stroke(path);
}

export function fill(pen, path, colour) {
  pen.fillStyle = colour;
  pen.fill(path, "evenodd");
}

export function dot(pen, x, y, radius, colour, ring = 0) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = colour;
  pen.fill();
  if (!ring) return;
  pen.strokeStyle = INK;
  pen.lineWidth = ring;
  pen.stroke();
}

function cross(pen, x, y, side) {
  stroke(pen, new Path2D(`M${x - side / 2} ${y - side / 2}l${side} ${side}m0 ${-side}l${-side} ${side}`), "#5d6675", 1);
}

/** Each sheet draws only where no finer one does. */
function eachSheet(pen, view, sheets, draw) {
  const frames = sheets.map(({ window: [left, bottom, right, top] }) => [
    left,
    bottom,
    right,
    bottom,
    right,
    top,
    left,
    top,
  ]);
  sheets.forEach((sheet, index) => {
    pen.save();
    pen.clip(pathThrough(frames.slice(index, index + 2), view, true), "evenodd");
    draw(pathThrough(sheet.shores, view, true), pathThrough(sheet.borders, view, false));
    pen.restore();
  });
}

export function paintLand(pen, view, sheets) {
  if (!sheets.length) return;
  pen.fillStyle = SEA;
  pen.fillRect(0, 0, view.width, view.height);
  eachSheet(pen, view, sheets, (coasts, borders) => {
    fill(pen, coasts, LAND);
    stroke(pen, coasts, "#aebbc6", 0.8);
    stroke(pen, borders, "#c9c9c6", 0.8);
  });
}

/** Lines and dots turn light where a device's colour is dark. */
const isOnDark = ({ levels, palette }, device) => palette[levels[device]]?.dark;

/** `fills` are rings by colour, and `borders` are rings by region. Without fills, each region has one colour. */
export function paintAreas(pen, view, scene) {
  const { mesh, sheets, borders, fills, levels, palette } = scene;
  const { leader } = scene.frame.regions;
  const outlines = borders.map((rings) => pathAround(rings, mesh, view));
  const areas = fills?.map((rings) => pathAround(rings, mesh, view)) ?? outlines;
  areas.forEach((path, label) => {
    if (path) fill(pen, path, palette[fills ? label : levels[leader[label]]].colour);
  });
  const footprint = pathThrough(mesh.footprint, view, true);
  const width = Math.min(Math.max((mesh.reach * view.scale) / 10, mesh.size > CROWD ? 0.3 : 0.7), 1);
  pen.globalCompositeOperation = "source-atop";
  eachSheet(pen, view, sheets, (coasts, countries) => {
    stroke(pen, coasts, "#ffffff9c", 0.9);
    stroke(pen, countries, "#ffffff70", 0.8);
  });
  pen.globalCompositeOperation = "source-over";
  // Both regions draw a shared border, which makes it twice as strong as this.
  outlines.forEach((path, region) => {
    if (path) stroke(pen, path, isOnDark(scene, leader[region]) ? "#ffd9f04d" : "#2a10304d", width);
  });
  pen.globalCompositeOperation = "source-atop";
  stroke(pen, footprint, "#2a103066", 2 * width);
  pen.globalCompositeOperation = "destination-in";
  fill(pen, footprint, INK);
  pen.globalCompositeOperation = "source-over";
}

export function paintLinks(pen, view, scene) {
  const { mesh, frame, links } = scene;
  const { points } = mesh;
  const { scale, left, top, width, height } = view;
  pen.lineWidth = Math.min(Math.max((mesh.reach * scale) / 20, 0.15), 0.8);
  for (let i = 0; i < links.length; i += 2) {
    const a = links[i];
    const b = links[i + 1];
    const [x1, y1] = [points[2 * a] * scale + left, top - points[2 * a + 1] * scale];
    const [x2, y2] = [points[2 * b] * scale + left, top - points[2 * b + 1] * scale];
    if (!(Math.max(x1, x2) > 0 && Math.min(x1, x2) < width && Math.max(y1, y2) > 0 && Math.min(y1, y2) < height))
      continue;
    const inside = frame.region[a] >= 0 && frame.region[a] === frame.region[b];
    pen.strokeStyle = (isOnDark(scene, a) && isOnDark(scene, b) ? "#bfefff" : "#0b4a5e") + (inside ? "80" : "30");
    pen.beginPath();
    pen.moveTo(x1, y1);
    pen.lineTo(x2, y2);
    pen.stroke();
  }
}

export function paintDevices(pen, view, scene) {
  const { mesh, frame } = scene;
  const { scale, left, top, width, height } = view;
  const crowded = mesh.size > CROWD;
  const least = width < 600 ? 0.45 : 0.62;
  // From so far away that areas are specks, the dots carry the colours.
  const specks = !crowded && mesh.reach * scale < 2;
  const leaders = [];
  for (let device = 0; device < mesh.size; device++) {
    const x = mesh.points[2 * device] * scale + left;
    const y = top - mesh.points[2 * device + 1] * scale;
    const room = mesh.room[device] * scale;
    if (!(x > -5 && x < width + 5 && y > -5 && y < height + 5) || (crowded && room < DOT_ROOM)) continue;
    const size = Math.min(Math.max(room / 18, least), 1.15);
    const region = frame.region[device];
    if (scene.levels[device] < 0) {
      cross(pen, x, y, 5 * size);
    } else if (specks) {
      dot(pen, x, y, 4, scene.palette[scene.levels[device]].colour, 0.4);
    } else if (frame.regions.leader[region] === device) {
      leaders.push([x, y, Math.max(size, 1.2 * least), isOnDark(scene, device)]);
    } else {
      dot(pen, x, y, 1.3 * size, isOnDark(scene, device) ? "#ffffffa0" : "#1d2330a8");
    }
  }
  for (const [x, y, size, onDark] of leaders) {
    if (onDark) dot(pen, x, y, 4.3 * size, "#ffffffd0");
    dot(pen, x, y, 2.8 * size, "#fff", 1.1 * size);
  }
}

/** Along the inside of an area, whose edge is partly its cells' and partly the footprint's. */
export function paintEdge(pen, outline, mesh, view, colour, width) {
  if (!outline) return;
  const footprint = pathThrough(mesh.footprint, view, true);
  pen.save();
  pen.clip(footprint, "evenodd");
  pen.clip(outline, "evenodd");
  for (const [tint, wide] of [
    ["#fff", 1.5 * width],
    [colour, width],
  ]) {
    stroke(pen, outline, tint, wide);
    stroke(pen, footprint, tint, wide);
  }
  pen.restore();
}

/** Outlines a device's region and rings the device. */
export function paintFocus(pen, view, { mesh, frame, borders }, device, colour) {
  paintEdge(pen, pathAround(borders[frame.region[device]] ?? [], mesh, view), mesh, view, colour, 4);
  const x = mesh.points[2 * device] * view.scale + view.left;
  const y = view.top - mesh.points[2 * device + 1] * view.scale;
  dot(pen, x, y, 7, "#fff");
  dot(pen, x, y, 5, colour);
}
