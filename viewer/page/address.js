// The address holds the view, so that it can be bookmarked or sent.

import { toIso } from "./format.js";

// Browsers limit how often a page may rewrite its address.
const ADDRESS_DELAY = 300;
let addressTimer;

export function readAddress() {
  clearTimeout(addressTimer);
  const fields = new URLSearchParams(location.hash.slice(1));
  const given = fields.get("tick") ?? "";
  const time = Date.parse(/T[\d:.]+$/.test(given) ? `${given}Z` : given);
  return {
    // An address has milliseconds, and a tick may start within one.
    tick: Number.isNaN(time) ? null : time * 1000 + 999,
    device: fields.get("device"),
    episode: fields.get("episode"),
    signal: fields.get("signal"),
    zone: fields.get("zone"),
    mode: fields.get("show"),
    links: fields.has("links") ? fields.get("links") === "on" : null,
  };
}

function addressOf({ tick, device, episode, signal, zone, mode, links }) {
  const fields = new URLSearchParams();
  if (tick !== null) fields.set("tick", toIso(tick));
  for (const [name, text] of Object.entries({ signal, device, episode, zone, show: mode }))
    if (text !== null) fields.set(name, text);
  if (links !== null) fields.set("links", links ? "on" : "off");
  const address = new URL(location.href);
  address.hash = fields.toString().replaceAll("%3A", ":");
  return address;
}

export function writeAddress(state) {
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => history.replaceState(null, "", addressOf(state)), ADDRESS_DELAY);
}

/** Each signal is a folder of its own, so the page starts over with it. `view` is kept for the map, in `history.state`. */
export function openSignal(signal, state, view) {
  clearTimeout(addressTimer);
  history.replaceState({ view }, "", addressOf({ ...state, signal, episode: null }));
  location.reload();
}
