// The search field.

import { byId, choice, element } from "./dom.js";
import { estimateOf } from "./modes.js";

const CHOICES_SHOWN = 8;

/** The very id first, then ids that start with the text, then those that hold it. */
function matching(mesh, text) {
  const lower = text.trim().toLowerCase();
  const ranked = [[], [], []];
  for (const id of mesh.ids) {
    const at = id.toLowerCase().indexOf(lower);
    if (at >= 0) ranked[id === text || id === text.trim() ? 0 : at === 0 ? 1 : 2].push(id);
  }
  return ranked.flatMap((ids) => ids.sort((a, b) => a.length - b.length)).slice(0, CHOICES_SHOWN);
}

/** `current` gives the scene and its formats. */
export function startSearch(current, onChoose) {
  const [field, list] = [byId("search"), byId("matches")];
  const close = () => {
    field.value = "";
    list.hidden = true;
  };
  const choose = (id) => {
    close();
    field.blur();
    onChoose(id);
  };
  field.addEventListener("input", () => {
    const { scene, formats } = current();
    list.hidden = !field.value.trim() || !scene;
    if (list.hidden) return;
    const choices = matching(scene.mesh, field.value).map((id) => {
      const [{ frame }, device] = [scene, scene.mesh.indexOf.get(id)];
      if (frame.region[device] < 0) return choice(id, "not live", choose);
      return choice(id, formats.value(frame.value?.[device] ?? estimateOf(frame, device)), choose);
    });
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
