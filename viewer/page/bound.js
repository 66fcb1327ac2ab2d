// How two values differ, and by how much a device may, under a folder's `period` and `relative`.

export const wrapped = (value, { period }) => (period ? ((value % period) + period) % period : value);

/** From `other` to `value`, the shorter way round. */
export const turn = (value, other, { period }) =>
  period ? wrapped(value - other + period / 2, { period }) - period / 2 : value - other;

export const boundOf = (value, tolerance, { relative }) => Math.max(tolerance, (relative ?? 0) * Math.abs(value));
