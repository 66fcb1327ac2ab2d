// What is known of one device in one tick, for the tooltip and for the selection's panel.

import { boundOf, turn } from "../bound.js";
import { byId, element, fillFacts } from "../dom.js";
import { counted } from "../format.js";
import { estimateOf, isLive } from "../frames.js";

export function factsOf({ mesh, frame, rule, formats }, device) {
  if (device < 0) return [["State", "Not in the fleet in this tick"]];
  if (!isLive(frame, device)) return [["State", "Not live in this tick"]];
  const [region, reading] = [frame.region[device], frame.value?.[device]];
  const rounded = (text) => (rule.rounding > 0 ? `${text} ± ${formats.number(rule.rounding)}` : text);
  const read = frame.value && ["Reading", formats.withUnit(rounded(formats.number(reading)))];
  const retained = device in frame.read_at && ["Retained from", formats.instant(frame.read_at[device])];
  if (region < 0) return [read, retained, ["Region", "Not kept"]].filter(Boolean);
  const { region_id, value, size, leader, sampled_at } = frame.regions;
  const estimate = estimateOf(frame, device);
  const error = Math.abs(turn(reading, estimate, rule));
  // That says nothing of its health.
  const trivial = size[region] === 1 && error <= rule.rounding ? ", as it stands alone" : "";
  return [
    read,
    frame.offset && ["Estimate", formats.value(estimate)],
    ["Sample", formats.value(value[region])],
    frame.offset && ["Offset", formats.signed(frame.offset[device])],
    frame.value && ["Error", formats.withUnit(rounded(formats.error(error))) + trivial],
    frame.value && rule.relative && ["Its bound", formats.value(boundOf(reading, rule.tolerance, rule))],
    retained,
    ["Region", region_id[region]],
    ["Size", counted(size[region], "device")],
    ["Leader", mesh.ids[leader[region]]],
    ["Sampled at", formats.instant(sampled_at[region])],
  ].filter(Boolean);
}

export function showTooltip(scene, device, pointer) {
  const tooltip = byId("tooltip");
  tooltip.hidden = device < 0;
  if (device < 0) return;
  const facts = element("dl", { className: "facts" });
  const brief = factsOf(scene, device).filter(([name]) => name !== "Leader" && name !== "Sampled at");
  fillFacts(facts, brief);
  tooltip.replaceChildren(element("strong", {}, scene.mesh.ids[device]), facts);
  const beside = (at, size, room) => `${Math.max(at + 16 + size > room ? at - 16 - size : at + 16, 0)}px`;
  tooltip.style.left = beside(pointer.x, tooltip.offsetWidth, byId("map").clientWidth);
  tooltip.style.top = beside(pointer.y, tooltip.offsetHeight, byId("map").clientHeight);
}
