// Turns a label for each device into the outlines of the areas that share a label.
//
// The fleet comes as anticlockwise Delaunay triangles, each with its circumcentre, which is a corner of its three
// devices' cells. Edge 3t + i of triangle t runs from its device i to the next. An outline crosses exactly the edges
// whose ends differ in label. Having entered a triangle by such an edge, it passes the circumcentre and leaves by the
// one other edge that parts its label from the rest. Each edge is visited once, so a tick takes linear time.

const nextEdge = (edge) => (edge % 3 === 2 ? edge - 2 : edge + 1);
const previousEdge = (edge) => (edge % 3 === 0 ? edge + 2 : edge - 1);
// The points that enclose the fleet; they follow the devices.
const FAR_POINTS = 4;

export class Mesh {
  constructor(fleet) {
    Object.assign(this, fleet);
    this.size = fleet.ids.length;
    this.points = Float64Array.from(fleet.points, (coordinate) => coordinate ?? Number.NaN);
    this.triangles = Int32Array.from(fleet.triangles);
    this.corners = Float64Array.from(fleet.corners);
    this.indexOf = new Map(fleet.ids.map((id, index) => [id, index]));
    this.pairEdges();
    this.measureRoom();
  }

  /** Each device's mean distance to those around it, which decides how large its dot may be. */
  measureRoom() {
    const { triangles, points } = this;
    const total = new Float64Array(this.size);
    const count = new Int32Array(this.size);
    for (let edge = 0; edge < triangles.length; edge++) {
      const a = triangles[edge];
      const b = triangles[nextEdge(edge)];
      if (a >= this.size) continue;
      const length = Math.hypot(points[2 * a] - points[2 * b], points[2 * a + 1] - points[2 * b + 1]);
      total[a] += length < 2 * this.reach ? length : 2 * this.reach;
      count[a]++;
    }
    this.room = total.map((sum, device) => (count[device] ? sum / count[device] : this.reach));
  }

  /** Finds each edge's twin in the adjacent triangle, by a list of the edges that leave each device. */
  pairEdges() {
    const { triangles } = this;
    const firstEdge = new Int32Array(this.size + FAR_POINTS).fill(-1);
    const otherEdge = new Int32Array(triangles.length);
    this.twins = new Int32Array(triangles.length).fill(-1);
    for (let edge = 0; edge < triangles.length; edge++) {
      otherEdge[edge] = firstEdge[triangles[edge]];
      firstEdge[triangles[edge]] = edge;
    }
    for (let edge = 0; edge < triangles.length; edge++) {
      const end = triangles[nextEdge(edge)];
      // A far point can have as many edges as there are devices, so its pairs are found from the device's end.
      if (end >= this.size || this.twins[edge] >= 0) continue;
      let back = firstEdge[end];
      while (back >= 0 && triangles[nextEdge(back)] !== triangles[edge]) back = otherEdge[back];
      this.twins[edge] = back;
      this.twins[back] = edge;
    }
  }

  /** For each label from 0 up, its rings as lists of corners. Devices labelled -1 belong to none. */
  trace(deviceLabels) {
    const { triangles, twins } = this;
    const labels = new Int32Array(this.size + FAR_POINTS).fill(-1);
    labels.set(deviceLabels);
    const crossed = new Uint8Array(triangles.length);
    const rings = [];
    for (let start = 0; start < triangles.length; start++) {
      const label = labels[triangles[start]];
      if (label < 0 || crossed[start] || labels[triangles[nextEdge(start)]] === label) continue;
      const ring = [];
      for (let edge = start; edge >= 0 && !crossed[edge]; ) {
        crossed[edge] = 1;
        ring.push((edge / 3) | 0);
        edge = twins[labels[triangles[previousEdge(edge)]] === label ? nextEdge(edge) : previousEdge(edge)];
      }
      rings[label] ??= [];
      rings[label].push(ring);
    }
    return rings;
  }

  /** Whether a point is inside the footprint: a ray from it then crosses an odd number of edges. */
  covers(x, y) {
    let inside = false;
    for (const ring of this.footprint) {
      for (let i = 2; i < ring.length; i += 2) {
        const along = (y - ring[i - 1]) / (ring[i + 1] - ring[i - 1]);
        if (ring[i - 1] > y !== ring[i + 1] > y && x < ring[i - 2] + along * (ring[i] - ring[i - 2])) inside = !inside;
      }
    }
    return inside;
  }

  /** The device nearest to a point, or -1 if none is within `limit`. */
  nearest(x, y, limit) {
    const { points } = this;
    let found = -1;
    let least = limit * limit;
    for (let device = 0; device < this.size; device++) {
      const distance = (points[2 * device] - x) ** 2 + (points[2 * device + 1] - y) ** 2;
      if (distance < least) [found, least] = [device, distance];
    }
    return found;
  }
}
