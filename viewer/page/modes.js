// What the map can be coloured by.

import { boundOf, turn } from "./bound.js";
import { bestOf, estimateOf, hasRegions, sampleOf } from "./frames.js";
import { SURFACES } from "./layers.js";

const withReadings = ({ has_readings }) => has_readings;
const withOffsets = ({ has_offsets }) => has_offsets;

/** `of` gives the number for a live device, and `offered` says whether the folder has it. */
export const MODES = {
  readings: { label: "Readings", key: "r", title: () => "Reading", offered: withReadings, of: bestOf },
  samples: { label: "Samples", key: "s", title: () => "Sample", offered: () => true, of: sampleOf },
  offsets: {
    label: "Offsets",
    key: "o",
    title: () => "Offset",
    offered: withOffsets,
    of: (frame, device) => frame.offset[device],
  },
  estimates: { label: "Estimates", key: "t", title: () => "Estimate", offered: withOffsets, of: estimateOf },
  error: {
    label: "Error",
    key: "e",
    title: ({ has_offsets, relative }) => (relative ? "Error" : `Reading − ${has_offsets ? "estimate" : "sample"}`),
    offered: withReadings,
    of: (frame, device, rule) => {
      const error = turn(frame.value[device], estimateOf(frame, device), rule);
      // Where each device has a bound of its own, only shares of it compare.
      return rule.relative ? (100 * error) / boundOf(frame.value[device], rule.tolerance, rule) : error;
    },
  },
  ...Object.fromEntries(Object.entries(SURFACES).map(([name, surface]) => [name, { of: bestOf, ...surface }])),
};

export const isOffered = (mode, overview, mesh) => Object.hasOwn(MODES, mode) && MODES[mode].offered(overview, mesh);

/** A tick without regions has no samples, offsets or errors. */
export const isDrawable = (mode, frame) => hasRegions(frame) || MODES[mode].of === bestOf;

/** The mode asked for if the tick has it, and otherwise the one that shows what a consumer is told. */
export function modeFor(asked, overview, mesh, frame) {
  const mode = isOffered(asked, overview, mesh) ? asked : overview.has_offsets ? "estimates" : "samples";
  return isDrawable(mode, frame) ? mode : "readings";
}
