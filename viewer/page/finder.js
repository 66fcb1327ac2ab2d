// Two ways to a device besides the map: the search field and the list of outliers.

import { byId, element, setText } from "./dom.js";
import { formatCount, formatShare } from "./format.js";
import { estimateOf } from "./modes.js";

const CHOICES_SHOWN = 8;

function choice(id, remark, onChoose) {
  const button = element("button", { type: "button" }, element("span", {}, id), element("small", {}, remark));
  button.addEventListener("click", () => onChoose(id));
  return element("li", {}, button);
}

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

export function showOutliers({ device_id, share, mean_offset, total }, { has_readings }, formats, onChoose) {
  setText(
    "outliers-note",
    device_id.length
      ? "They keep standing alone among neighbours that agree: a failing sensor or a local source."
      : has_readings
        ? "None: no device keeps standing alone among neighbours that agree."
        : "Finding them needs the readings, which this folder does not keep.",
  );
  const remark = (row) => `${formats.offset(mean_offset[row])} in ${formatShare(share[row])} of ticks`;
  const rows = device_id.map((id, row) => choice(id, remark(row), onChoose));
  byId("outliers").replaceChildren(...rows.slice(0, CHOICES_SHOWN));
  byId("more-outliers").replaceChildren(...rows.slice(CHOICES_SHOWN));
  byId("more").hidden = rows.length <= CHOICES_SHOWN;
  setText(
    "more-count",
    `${rows.length - CHOICES_SHOWN} more${total[0] > rows.length ? `, of ${formatCount(total[0])} in all` : ""}`,
  );
}
