// The search field.

import { byId, choice, element } from "../dom.js";
import { bestOf, isLive } from "../frames.js";

const CHOICES_SHOWN = 8;

/** The very id first, then ids that start with the text, then those that hold it. */
function matching(ids, text) {
  const lower = text.trim().toLowerCase();
  const ranked = [[], [], []];
  for (const id of ids) {
    const at = id.toLowerCase().indexOf(lower);
    if (at >= 0) ranked[id === text || id === text.trim() ? 0 : at === 0 ? 1 : 2].push(id);
  }
  return ranked.flatMap((found) => found.sort((a, b) => a.length - b.length)).slice(0, CHOICES_SHOWN);
}

function remarkOn(id, { mesh, frame, formats }, findings) {
  const device = mesh.indexOf.get(id);
  if (device !== undefined) return isLive(frame, device) ? formats.value(bestOf(frame, device)) : "not live";
  const { joined, changed, gone } = findings.about(id).stay;
  if (frame.tick < joined) return `joins ${formats.moment(joined)}`;
  return gone === null ? `back by ${formats.moment(changed)}` : `left ${formats.moment(gone)}`;
}

/** It finds the devices of all ticks, and episodes by their ids. */
export function startSearch(viewer) {
  const [field, list] = [byId("search"), byId("matches")];
  const close = () => {
    field.value = "";
    list.hidden = true;
  };
  const choosing = (onChoose) => (id) => {
    close();
    field.blur();
    onChoose(id);
  };
  field.addEventListener("input", () => {
    const { scene, findings } = viewer;
    list.hidden = !field.value.trim() || !scene;
    if (list.hidden) return;
    const absent = (findings.rows.roster ?? []).map((row) => row.device_id).filter((id) => !scene.mesh.indexOf.has(id));
    const devices = matching(scene.mesh.ids.concat(absent), field.value);
    const episodes = matching(findings.keyed.episodes?.keys() ?? [], field.value);
    const choices = [
      ...devices.map((id) => choice(id, remarkOn(id, scene, findings), choosing(viewer.chooseDevice))),
      ...episodes.map((id) => choice(id, "episode", choosing(viewer.chooseEpisode))),
    ].slice(0, CHOICES_SHOWN);
    list.replaceChildren(...(choices.length ? choices : [element("li", { className: "none" }, "No such device")]));
  });
  field.parentElement.addEventListener("keydown", (event) => {
    const stops = [field, ...(list.hidden ? [] : list.querySelectorAll("button"))];
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (move) {
      event.preventDefault();
      stops[stops.indexOf(event.target) + move]?.focus();
    }
    if (event.key === "Enter" && event.target === field) stops[1]?.click();
    if (event.key === "Escape") close();
    event.stopPropagation();
  });
  document.addEventListener("click", (event) => field.parentElement.contains(event.target) || close());
}
