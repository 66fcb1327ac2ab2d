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
    mode: fields.get("show"),
    links: fields.has("links") ? fields.get("links") === "on" : null,
  };
}

export function writeAddress({ tick, device, mode, links }) {
  const fields = new URLSearchParams();
  if (tick !== null) fields.set("tick", toIso(tick));
  if (device !== null) fields.set("device", device);
  if (mode !== null) fields.set("show", mode);
  if (links !== null) fields.set("links", links ? "on" : "off");
  const address = new URL(location.href);
  address.hash = fields.toString().replaceAll("%3A", ":");
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => history.replaceState(null, "", address), ADDRESS_DELAY);
}
