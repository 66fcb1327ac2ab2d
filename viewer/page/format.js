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

/** Formats with as many digits as the tolerance calls for, and as much of a time as the folder's tick. */
export function formatsFor({ unit, tick_length, bounds_readings, range, relative }, tolerance, zone) {
  const spread = range[1] - range[0] || Math.abs(range[0]) || 1;
  const step = (bounds_readings ? Math.min(tolerance, spread) : spread / 10) / 200;
  const nearTolerance = (value) => value < tolerance && value >= tolerance - 10 ** Math.floor(Math.log10(step)) / 2;
  const withUnit = (text) => (unit ? `${text} ${unit}` : text);
  const length =
    tick_length % DAY === 0 && zone === "UTC"
      ? 10
      : tick_length % MINUTE === 0
        ? 16
        : tick_length % SECOND === 0
          ? 19
          : 23;
  const moment = (time, end = length) =>
    new Date(time / 1000 + offsetAt(time, zone)).toISOString().slice(0, end).replace("T", " ");
  return {
    zone,
    withUnit,
    moment,
    number: (value) => formatNumber(value, step),
    value: (value) => withUnit(formatNumber(value, step)),
    signed: (value) => withUnit(`${value > 0 ? "+" : ""}${formatNumber(value, step)}`),
    offset: (value) => withUnit(`${value > 0 ? "+" : ""}${formatNumber(value, Math.max(step, Math.abs(value) / 10))}`),
    // An error below the tolerance must not round up to it.
    error: (value) => formatNumber(value, step, nearTolerance(value) ? "trunc" : "halfExpand"),
    bound: withUnit(formatNumber(tolerance, step)) + (relative ? ` or ${formatNumber(100 * relative, 0.01)}%` : ""),
    instant: (time) => moment(time, time % MINUTE === 0 ? length : Math.max(length, 19)),
  };
}

/** The largest of 1, 2 and 5 times a power of ten that is at most `limit`. */
export function roundStep(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * ([5, 2].find((factor) => factor * power <= limit) ?? 1);
}
