// Statistical estimates on a raster of the plane: from the server, or else approximated in the page.
//
// A raster has its edges, `columns` and `rows`. Its answer has `estimate` and `half` of the interval for each cell from
// the top left, and the `usual` half. For a single cell it also has `low`, `high` and `reason`.

import { toPlane } from "../map/plane.js";
import { approximate } from "./approximation.js";

// By the codes of sampler/field/trials.py.
const NO_ESTIMATE = ["", "None: too far from every live device", "None: too little history"];

export const estimateName = ({ live }) => (live ? "Statistical estimate" : "Approximate estimate");

export const estimatesOn = async (source, scene, raster) =>
  source.live ? source.remember("surface", { tick: scene.frame.tick, ...raster }) : approximate(scene, raster);

/** A folder that keeps neither readings nor a bound on them has nothing to estimate from. */
export const canEstimate = ({ has_readings, bounds_readings }, mesh) =>
  mesh?.kind !== "schematic" && (has_readings || bounds_readings);

export async function probeEstimate(source, scene, place) {
  if (!canEstimate(scene.rule, scene.mesh)) return {};
  const [x, y] = toPlane(scene.mesh, place);
  const found = await estimatesOn(source, scene, { left: x, bottom: y, right: x, top: y, columns: 1, rows: 1 });
  const { number, value } = scene.formats;
  const name = estimateName(source);
  if (found.reason[0]) return { facts: [[name, NO_ESTIMATE[found.reason[0]]]] };
  const caveat = source.live
    ? "The interval is calibrated by leaving this fleet's devices out."
    : "This page only approximates it, from the nearest devices in this tick, whatever their health or barrier. " +
      "spacefluid serve and spacefluid estimate do better.";
  return {
    facts: [
      [name, value(found.estimate[0])],
      ["90% interval", `${number(found.low[0])} to ${value(found.high[0])}`],
    ],
    note: `The tolerance guarantees nothing about this estimate. ${caveat}`,
  };
}
