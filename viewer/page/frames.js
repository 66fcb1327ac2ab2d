// A frame is one tick. It has `value` only where readings are stored, and `offset` only with offsets.
// In a day that has aged past its regions, it has nothing but values.

export const hasRegions = (frame) => frame.regions.region_id.length > 0;
export const isLive = (frame, device) => frame.region[device] >= 0 || (frame.value?.[device] ?? null) !== null;

export const sampleOf = ({ region, regions }, device) => regions.value[region[device]];
export const estimateOf = (frame, device) => sampleOf(frame, device) + (frame.offset?.[device] ?? 0);

/** A live device's value, or its estimate where values are not stored. */
export const bestOf = (frame, device) => frame.value?.[device] ?? estimateOf(frame, device);

/** A number for each device, or null where it is not live. */
export const numbersOf = (frame, of, rule) =>
  frame.region.map((_, device) => (isLive(frame, device) ? of(frame, device, rule) : null));

export const valuesOf = (frame) => frame.value ?? numbersOf(frame, estimateOf);
