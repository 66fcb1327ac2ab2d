// Numbers and times as people read them. Times are microseconds since the epoch.

const SECOND = 1e6;
const MINUTE = 60 * SECOND;
const DAY = 1440 * MINUTE;

export const formatCount = (count) => count.toLocaleString("en");
export const formatShare = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
export const counted = (count, noun) => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;
export const toIso = (time) => new Date(time / 1000).toISOString().replace(".000Z", "Z");

/** Keeps the digits down to `step`, and drops trailing zeros. */
export function formatNumber(value, step, roundingMode = "halfExpand") {
  if (value === null || !Number.isFinite(value)) return "–";
  const digits = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
  const text =
    value !== 0 && (Math.abs(value) >= 1e12 || digits > 12)
      ? value.toPrecision(4)
      : value.toLocaleString("en", { maximumFractionDigits: Math.min(digits, 12), roundingMode });
  return text === "-0" ? "0" : text.replace(/^-/, "−");
}

const zoneFormats = new Map();

/** Milliseconds ahead of UTC. Throws for a zone that the browser does not know. */
export function offsetAt(time, timeZone) {
  if (!zoneFormats.has(timeZone))
    zoneFormats.set(timeZone, new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" }));
  const [, sign, ...parts] = /GMT([-+−])(\d+):(\d+):?(\d*)/.exec(zoneFormats.get(timeZone).format(time / 1000)) ?? [];
  return (sign === "+" ? 1000 : -1000) * parts.reduce((seconds, part) => 60 * seconds + Number(part), 0);
}

export function isZone(name) {
  try {
    return Boolean(name) && Number.isFinite(offsetAt(0, name));
  } catch {
    return false;
  }
}

/** Where clocks go back, two times look the same. Each then gets its offset. */
function offsetIfRepeated(time, zone) {
  const [before, offset, after] = [-DAY, 0, DAY].map((away) => offsetAt(time + away, zone));
  const repeats = [before, after].some(
    (other) => other !== offset && offsetAt(time + 1000 * (offset - other), zone) === other,
  );
  return repeats ? ` ${offset < 0 ? "−" : "+"}${new Date(Math.abs(offset)).toISOString().slice(11, 16)}` : "";
}

/** Formats with as many digits as the tolerance calls for, and as much of a time as the folder's tick. */
export function formatsFor({ unit, tick_length, day_zone, bounds_readings, range, relative }, tolerance, zone) {
  const spread = range[1] - range[0] || Math.abs(range[0]) || 1;
  const step = (bounds_readings ? Math.min(tolerance, spread) : spread / 10) / 200;
  const nearTolerance = (value) => value < tolerance && value >= tolerance - 10 ** Math.floor(Math.log10(step)) / 2;
  const withUnit = (text) => (unit ? `${text} ${unit}` : text);
  const length =
    tick_length % DAY === 0 && zone === day_zone
      ? 10
      : tick_length % MINUTE === 0
        ? 16
        : tick_length % SECOND === 0
          ? 19
          : 23;
  const moment = (time, end = length) =>
    new Date(time / 1000 + offsetAt(time, zone)).toISOString().slice(0, end).replace("T", " ") +
    (end > 10 && zone !== "UTC" ? offsetIfRepeated(time, zone) : "");
  const rough = (value) => formatNumber(value, Math.max(step, Math.abs(value) / 10));
  return {
    zone,
    withUnit,
    moment,
    number: (value) => formatNumber(value, step),
    value: (value) => withUnit(formatNumber(value, step)),
    signed: (value) => withUnit(`${value > 0 ? "+" : ""}${formatNumber(value, step)}`),
    rough: (value) => withUnit(rough(value)),
    offset: (value) => withUnit(`${value > 0 ? "+" : ""}${rough(value)}`),
    // An error below the tolerance must not round up to it.
    error: (value) => formatNumber(value, step, nearTolerance(value) ? "trunc" : "halfExpand"),
    bound: withUnit(formatNumber(tolerance, step)) + (relative ? ` or ${formatNumber(100 * relative, 0.01)}%` : ""),
    instant: (time) =>
      moment(time, Math.max(length, time % MINUTE ? 19 : (time + 1000 * offsetAt(time, zone)) % DAY ? 16 : 10)),
  };
}

/** The largest of 1, 2 and 5 times a power of ten that is at most `limit`. */
export function roundStep(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * ([5, 2].find((factor) => factor * power <= limit) ?? 1);
}

/** Widens a range to the nearest round numbers, so that it passes neither 0 nor 100 unless it did before. */
export function roundRange(least, most) {
  const step = roundStep((most - least || Math.abs(most) || 1) / 8);
  const [low, high] = [Math.floor(least / step + 1e-9) * step, Math.ceil(most / step - 1e-9) * step];
  if (high > low) return { low, high, step };
  return most > 0 ? { low: high - 2 * step, high, step } : { low, high: low + 2 * step, step };
}
