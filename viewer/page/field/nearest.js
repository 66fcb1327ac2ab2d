// The points nearest to a place, by a k-d tree that is held as one sorted list.

export class NearestPoints {
  /** Each point begins with its x and y. */
  constructor(points) {
    const arranged = (part, axis) => {
      if (part.length < 2) return part;
      const sorted = part.toSorted((a, b) => a[axis] - b[axis]);
      const middle = sorted.length >> 1;
      const [before, after] = [sorted.slice(0, middle), sorted.slice(middle + 1)];
      return arranged(before, 1 - axis).concat([sorted[middle]], arranged(after, 1 - axis));
    };
    this.points = arranged(points, 0);
  }

  /** Up to `count` of `{ point, distance }`, nearest first. A place that is one of the points does not find itself. */
  around(place, count) {
    const found = [];
    const limit = () => found[count - 1]?.distance ?? Infinity;
    const visit = (start, end, axis) => {
      if (start >= end) return;
      const middle = start + ((end - start) >> 1);
      const point = this.points[middle];
      const distance = Math.sqrt((point[0] - place[0]) ** 2 + (point[1] - place[1]) ** 2);
      if (point !== place && distance < limit()) {
        found.splice(found.findLastIndex((other) => other.distance <= distance) + 1, 0, { point, distance });
        if (found.length > count) found.pop();
      }
      const beyond = place[axis] - point[axis];
      visit(beyond < 0 ? start : middle + 1, beyond < 0 ? middle : end, 1 - axis);
      if (Math.abs(beyond) < limit()) visit(beyond < 0 ? middle + 1 : start, beyond < 0 ? end : middle, 1 - axis);
    };
    visit(0, this.points.length, 0);
    return found;
  }
}
