// The address holds the view, so that it can be bookmarked or sent.
//
// It always names the tick on screen. That a tab follows the newest tick is kept in `history.state`, which outlasts a
// reload but does not travel with a link.

import { toIso } from "./format.js";

// Browsers limit how often a page may rewrite its address.
const ADDRESS_DELAY = 350;
// A query reads "+" as a space.
const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d)(:\d\d(?::\d\d(?:\.\d+)?)?)? *(?:Z|([-+ ])(\d\d):?(\d\d)?)?)?$/i;

let [addressTimer, unwritten, ownHash] = [null, null, null];

/** Microseconds, or null. No zone means UTC. */
function parseTime(text) {
  const [, day, hour = "00", rest = ":00", sign, hours = "00", minutes = "00"] = ISO_TIME.exec(text.trim()) ?? [];
  const time = Date.parse(`${day}T${hour}${rest}${sign === "-" ? "-" : "+"}${hours}:${minutes}`);
  if (!day || Number.isNaN(time) || !toIso(1000 * Date.parse(day)).startsWith(day)) return null;
  // An address has milliseconds, and a tick may start within one.
  return time * 1000 + 999;
}

function parseNumbers(text, count) {
  const numbers = text.split(",").map((part) => (part.trim() ? Number(part) : Number.NaN));
  return numbers.length === count && numbers.every((number) => Math.abs(number) < 1e15) ? numbers : null;
}

/** `state` is the viewer's, `view` is the camera's, and `timed` says whether the link chooses a tick. */
export function readAddress() {
  [unwritten, ownHash] = [null, location.hash];
  const fields = new URLSearchParams(location.hash.slice(1));
  const doubts = [];
  const parsed = (name, parse, expected) => {
    const value = fields.get(name) ? parse(fields.get(name)) : null;
    if (fields.get(name) && value === null)
      doubts.push(`The link's ${name}, “${fields.get(name)}”, is not ${expected}.`);
    return value;
  };
  const following = Boolean(history.state?.following) || fields.get("tick") === "newest";
  const state = {
    tick: following ? null : parsed("tick", parseTime, "a time such as 2026-03-01T05:00:00Z"),
    place: parsed("place", (text) => parseNumbers(text, 2), "two numbers"),
    ...Object.fromEntries(["device", "episode", "signal", "sort"].map((name) => [name, fields.get(name) || null])),
    zone: fields.get("zone")?.replaceAll(" ", "+") || null,
    mode: fields.get("show") || null,
    links: fields.has("links") ? fields.get("links") === "on" : null,
    fit: fields.get("fit") === "on",
    doubts,
  };
  const view = parsed("view", (text) => parseNumbers(text, 3), "a place and a zoom");
  return { state, view, timed: following || state.tick !== null };
}

function hashOf({ tick, signal, device, episode, place, sort, zone, mode, links, fit, view }) {
  const switches = { links: links === null ? null : links ? "on" : "off", fit: fit ? "on" : null };
  const fields = { tick: tick === null ? null : toIso(tick), signal, device, episode, place, sort, zone, show: mode };
  const given = Object.entries({ ...fields, ...switches, view }).filter(([, value]) => (value ?? null) !== null);
  return `#${new URLSearchParams(given)}`.replace(/%(3A|2C|2F)/g, decodeURIComponent);
}

/** Without a login that the address may hold. */
export const linkTo = (shown) =>
  Object.assign(new URL(location.href), { username: "", password: "", hash: hashOf(shown) }).href;

/** `shown` is the state with the tick on screen, the camera's `view`, and `following`. */
export function writeAddress(shown) {
  unwritten = shown;
  if (addressTimer === null) flushAddress();
}

function flushAddress() {
  const shown = unwritten;
  [addressTimer, unwritten] = [null, null];
  // Another address has been entered, and is about to be read.
  if (!shown || location.hash !== ownHash) return;
  if (hashOf(shown) === ownHash && shown.following === history.state?.following) return;
  addressTimer = setTimeout(flushAddress, ADDRESS_DELAY);
  try {
    history.replaceState({ following: shown.following }, "", hashOf(shown));
    ownHash = location.hash;
  } catch {
    // A page in a notebook's frame has no address of its own.
  }
}

/** Each signal is a folder of its own, so the page starts over with it. */
export function openSignal(signal, shown) {
  ownHash = null;
  history.replaceState({ following: shown.following }, "", hashOf({ ...shown, signal, episode: null }));
  location.reload();
}
