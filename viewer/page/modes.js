// What the map can be coloured by. A frame has `value` only where readings are stored, and `offset` only with offsets.

import { boundOf, turn } from "./bound.js";

export const sampleOf = ({ region, regions }, device) => regions.value[region[device]];
export const estimateOf = (frame, device) => sampleOf(frame, device) + (frame.offset?.[device] ?? 0);

/** `of` gives the number for a live device, and `needs` names what the folder must have. */
export const MODES = {
  readings: { key: "r", title: () => "Reading", needs: "has_readings", of: (frame, device) => frame.value[device] },
  samples: { key: "s", title: () => "Sample", of: sampleOf },
  offsets: { key: "o", title: () => "Offset", needs: "has_offsets", of: (frame, device) => frame.offset[device] },
  estimates: { key: "t", title: () => "Estimate", needs: "has_offsets", of: estimateOf },
  error: {
    key: "e",
    title: ({ has_offsets, relative }) => (relative ? "Error" : `Reading − ${has_offsets ? "estimate" : "sample"}`),
    needs: "has_readings",
    of: (frame, device, rule) => {
      const error = turn(frame.value[device], estimateOf(frame, device), rule);
      // Where each device has a bound of its own, only shares of it compare.
      return rule.relative ? (100 * error) / boundOf(frame.value[device], rule.tolerance, rule) : error;
    },
  },
};

export const isOffered = (mode, overview) => Object.hasOwn(MODES, mode) && overview[MODES[mode].needs] !== false;

/** The mode asked for if the folder has it, and otherwise the one that shows what a consumer is told. */
export const modeFor = (asked, overview) =>
  isOffered(asked, overview) ? asked : overview.has_offsets ? "estimates" : "samples";

/** The mode's number for each device, or null where it is not live. `rule` is the overview with the tick's tolerance. */
export const numbersOf = (frame, mode, rule) =>
  frame.region.map((region, device) => (region < 0 ? null : MODES[mode].of(frame, device, rule)));

/** Each device's value, or its estimate where values are not stored. */
export const valuesOf = (frame) => frame.value ?? numbersOf(frame, "estimates");
