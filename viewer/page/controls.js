// Buttons and keys, each turned into a call on the viewer.

import { linkTo } from "./address.js";
import { bringUp, byId, element, setText, showNotice } from "./dom.js";
import { isDrawable, isOffered, MODES } from "./modes.js";

const LONG_STEP = 10;
const COPIED_FOR = 2000;

export function bindControls(viewer) {
  const click = (id, act) => byId(id).addEventListener("click", act);
  const change = (id, act) => byId(id).addEventListener("change", ({ target }) => viewer.change(act(target)));
  for (const [value, { label }] of Object.entries(MODES))
    byId("modes").append(element("label", {}, element("input", { type: "radio", name: "mode", value }), label));
  click("back", () => viewer.step(-1));
  click("forward", () => viewer.step(1));
  click("play", () => viewer.play(!viewer.playing));
  click("follow", () => viewer.change({ tick: viewer.state.tick === null ? viewer.ticks.at(-1) : null }));
  click("deselect", () => viewer.change({ device: null }));
  click("leave-episode", () => viewer.change({ episode: null }));
  click("leave-place", () => viewer.change({ place: null }));
  click("dismiss", () => byId("notice").toggleAttribute("hidden", true));
  click("peek", () => bringUp("detail"));
  click("copy", () => copyLink(linkTo(viewer.shown)));
  change("modes", ({ value }) => ({ mode: value }));
  change("links", ({ checked }) => ({ links: checked }));
  change("zone", ({ value }) => ({ zone: value }));
  change("sort", ({ value }) => ({ sort: value }));
  change("fit", ({ checked }) => ({ fit: checked }));
  bindKeys(viewer);
}

function bindKeys(viewer) {
  const { camera } = viewer.map;
  const keys = {
    arrowleft: ({ shiftKey }) => viewer.step(shiftKey ? -LONG_STEP : -1),
    arrowright: ({ shiftKey }) => viewer.step(shiftKey ? LONG_STEP : 1),
    home: () => viewer.goTo(0),
    end: () => viewer.goTo(Infinity),
    " ": () => viewer.play(!viewer.playing),
    escape: () => viewer.change({ device: null, episode: null, place: null }),
    "/": () => byId("search").focus(),
    l: () => byId("links").click(),
    "+": () => camera.zoomBy(1),
    "=": () => camera.zoomBy(1),
    "-": () => camera.zoomBy(-1),
    0: () => camera.frameFleet(),
  };
  for (const [mode, { key }] of Object.entries(MODES))
    keys[key] = () => isOffered(mode, viewer.overview, viewer.scene.mesh) && viewer.change({ mode });
  let typing = false;
  document.addEventListener("keydown", (event) => {
    const key = event.key?.toLowerCase() ?? "";
    typing = event.target.matches("select");
    // For someone who came by the Tab key, space still presses a button and arrows still move in a radio group.
    // A menu keeps all keys but left and right.
    const own = key.startsWith("arrow")
      ? "[type=radio]"
      : key === " "
        ? "select, button, a, [type=checkbox]"
        : "select";
    const modified = event.ctrlKey || event.metaKey || event.altKey;
    if (event.target.matches(own) || modified || !viewer.scene || !Object.hasOwn(keys, key)) return;
    event.preventDefault();
    keys[key](event);
  });
  // The pointer leaves no focus behind, so that the keys go on working for the whole page.
  document.addEventListener("pointerup", ({ target }) => {
    typing = false;
    if (target.closest("button, a, label"))
      setTimeout(() => document.activeElement.matches("#search") || document.activeElement.blur());
  });
  document.addEventListener("change", ({ target }) => target.matches("select") && !typing && target.blur());
}

async function copyLink(link) {
  try {
    await navigator.clipboard.writeText(link);
  } catch {
    // Only a secure page has a clipboard. On any other, the link is shown, selected and copied in the older way.
    showNotice([link], true);
    getSelection().selectAllChildren(byId("notice-text"));
    if (!document.execCommand("copy")) return;
  }
  setText("copy", "Copied");
  setTimeout(() => setText("copy", "Copy link"), COPIED_FOR);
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

export function reflectControls({ fit, tick }, { rule, mesh, frame, mode, links, formats: { zone } }, live) {
  for (const input of document.querySelectorAll("#modes input")) {
    input.checked = input.value === mode;
    input.disabled = !isDrawable(input.value, frame);
    input.parentElement.hidden = !isOffered(input.value, rule, mesh);
  }
  if (byId("zone").value !== zone)
    offer("zone", new Set(["UTC", zone, ownZone, ...Intl.supportedValuesOf("timeZone")]), zone);
  byId("links").checked = links !== null;
  byId("fit").checked = fit;
  byId("follow").hidden = !live;
  byId("follow").setAttribute("aria-pressed", tick === null);
}
