// Buttons and keys, each turned into a call on the viewer.

import { byId, element } from "./dom.js";
import { isOffered, MODES, modeFor } from "./modes.js";

const LONG_STEP = 10;

export function bindControls(viewer) {
  const click = (id, act) => byId(id).addEventListener("click", act);
  const change = (id, act) => byId(id).addEventListener("change", ({ target }) => viewer.change(act(target)));
  click("back", () => viewer.step(-1));
  click("forward", () => viewer.step(1));
  click("play", () => viewer.play(!viewer.playing));
  click("follow", () => viewer.change({ tick: viewer.state.tick === null ? viewer.ticks.at(-1) : null }));
  click("deselect", () => viewer.change({ device: null }));
  click("leave-episode", () => viewer.change({ episode: null }));
  click("peek", () => byId("detail").scrollIntoView({ behavior: "smooth", block: "center" }));
  change("modes", ({ value }) => ({ mode: value }));
  change("links", ({ checked }) => ({ links: checked }));
  change("zone", ({ value }) => ({ zone: value }));
  change("fit", ({ checked }) => ({ fit: checked }));

  const keys = {
    ArrowLeft: ({ shiftKey }) => viewer.step(shiftKey ? -LONG_STEP : -1),
    ArrowRight: ({ shiftKey }) => viewer.step(shiftKey ? LONG_STEP : 1),
    Home: () => viewer.goTo(0),
    End: () => viewer.goTo(Infinity),
    " ": () => viewer.play(!viewer.playing),
    Escape: () => viewer.change({ device: null, episode: null }),
    "/": () => byId("search").focus(),
    l: () => byId("links").click(),
    "+": () => viewer.map.leaflet.zoomIn(),
    "-": () => viewer.map.leaflet.zoomOut(),
    0: () => viewer.map.frameFleet(),
  };
  for (const [mode, { key }] of Object.entries(MODES))
    keys[key] = () => isOffered(mode, viewer.overview) && viewer.change({ mode });
  document.addEventListener("keydown", (event) => {
    // For someone who came by the Tab key, space still presses a button and arrows still move in a radio group.
    const own =
      event.key === " " ? "button, a, summary, [type=checkbox]" : event.key.startsWith("Arrow") ? "[type=radio]" : null;
    const taken = event.target.matches("select") || (own && event.target.matches(own));
    if (taken || event.ctrlKey || event.metaKey || event.altKey || !viewer.scene || !Object.hasOwn(keys, event.key))
      return;
    event.preventDefault();
    keys[event.key](event);
  });
  // A click leaves no focus behind, so that the keys go on working for the whole page.
  document.addEventListener("pointerup", ({ target }) => {
    if (target.closest("button, a, summary, label"))
      setTimeout(() => document.activeElement.matches("#search") || document.activeElement.blur());
  });
}

const ownZone = new Intl.DateTimeFormat().resolvedOptions().timeZone ?? "UTC";

function offer(id, names, chosen) {
  byId(id).replaceChildren(
    ...[...names].map((name) => element("option", { value: name, selected: name === chosen }, name)),
  );
}

export function showSignals({ signals, signal }, onChoose) {
  const choice = byId("signal");
  choice.hidden = !signals.length;
  choice.onchange = () => onChoose(choice.value);
  if (choice.length !== signals.length) offer("signal", signals, signal);
}

export function reflectControls({ mode, fit, tick }, overview, zone, links, live) {
  for (const input of document.querySelectorAll("#modes input")) {
    input.checked = input.value === modeFor(mode, overview);
    input.parentElement.hidden = !isOffered(input.value, overview);
  }
  if (byId("zone").value !== zone)
    offer("zone", new Set(["UTC", zone, ownZone, ...Intl.supportedValuesOf("timeZone")]), zone);
  byId("links").checked = links;
  byId("fit").checked = fit;
  byId("follow").hidden = !live;
  byId("follow").setAttribute("aria-pressed", tick === null);
}
