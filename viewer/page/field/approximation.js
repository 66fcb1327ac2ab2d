// A report has no server, so it weights the nearest devices by distance. The interval comes from leaving each of the
// tick's devices out in turn.

import { turn, wrapped } from "../bound.js";
import { valuesOf } from "../frames.js";
import { pointOf } from "../map/plane.js";
import { NearestPoints } from "./nearest.js";

const WEIGHTED_DEVICES = 8;
const LEAST_LEFT_OUT = 10;
const MOST_LEFT_OUT = 1000;
const approximations = new WeakMap();

const shareBelow = (numbers, share) => Float64Array.from(numbers).sort()[Math.floor(share * numbers.length)];

/** As `estimatesOn` gives it. */
export function approximate(scene, { left, bottom, right, top, columns, rows }) {
  if (!approximations.has(scene.frame)) approximations.set(scene.frame, new Approximation(scene));
  const model = approximations.get(scene.frame);
  const cells = Array.from({ length: columns * rows }, (_, cell) =>
    model.at([
      left + (((cell % columns) + 0.5) / columns) * (right - left),
      top - ((Math.floor(cell / columns) + 0.5) / rows) * (top - bottom),
    ]),
  );
  const names = ["estimate", "half", "low", "high", "reason"];
  return { usual: model.usual, ...Object.fromEntries(names.map((name) => [name, cells.map((cell) => cell[name])])) };
}

class Approximation {
  constructor({ frame, mesh, rule }) {
    const live = valuesOf(frame).flatMap((value, device) => {
      const point = value === null ? null : pointOf(mesh, device);
      return point ? [[...point, value]] : [];
    });
    this.rule = rule;
    if (live.length < LEAST_LEFT_OUT) return;
    this.nearest = new NearestPoints(live);
    const hidden = live.filter((_, index) => index % Math.ceil(live.length / MOST_LEFT_OUT) === 0);
    const fourth = hidden.map((point) => this.nearest.around(point, 4).at(-1).distance);
    this.spacing = shareBelow(fourth, 0.5) || mesh.reach;
    this.reach = 2 * Math.max(shareBelow(fourth, 0.9), this.spacing);
    const trial = hidden.map((point) => this.weighted(point));
    this.scatter = trial.reduce((sum, { scatter }) => sum + scatter, 0) / trial.length;
    const spreads = trial.map((each) => this.spread(each));
    const scores = trial.map(({ value }, at) => Math.abs(turn(value, hidden[at][2], rule)) / spreads[at] || 0);
    this.factor = shareBelow(scores, 0.9);
    this.usual = this.factor * shareBelow(spreads, 0.5);
  }

  weighted(place) {
    const around = this.nearest.around(place, WEIGHTED_DEVICES);
    const [{ point: first, distance }] = around;
    // Next to a device its neighbours still count, since it has noise of its own.
    const weights = around.map((each) => 1 / ((each.distance / this.spacing) ** 2 + 0.1));
    const total = weights.reduce((sum, weight) => sum + weight);
    const mean = (of) => around.reduce((sum, { point }, at) => sum + weights[at] * of(point[2]), 0) / total;
    const value = first[2] + mean((other) => turn(other, first[2], this.rule));
    return { value, distance, scatter: mean((other) => Math.abs(turn(other, value, this.rule))) };
  }

  spread({ scatter, distance }) {
    return (scatter + this.scatter) * (1 + distance / this.spacing);
  }

  at(place) {
    const found = this.nearest && this.weighted(place);
    if (!found || found.distance > this.reach) return { estimate: null, reason: found ? 1 : 2 };
    const { period, rounding, has_readings, tolerance, valid } = this.rule;
    const half = Math.min(
      Math.max(this.factor * this.spread(found), has_readings ? rounding || 0 : tolerance),
      period / 2 || Infinity,
    );
    const within = (value) =>
      period ? wrapped(value, this.rule) : Math.min(Math.max(value, valid[0] ?? value), valid[1] ?? Infinity);
    const [estimate, low, high] = [0, -half, half].map((away) => within(found.value + away));
    return { estimate, half, low, high, reason: 0 };
  }
}
