// Everything from the folder reaches the page through these, as text nodes and never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function setText(id, text) {
  byId(id).textContent = text;
}

/** A row of a list of choices. */
export function choice(label, remark, onChoose) {
  const button = element("button", { type: "button" }, element("span", {}, label), element("small", {}, remark));
  button.addEventListener("click", () => onChoose(label));
  return element("li", {}, button);
}

/** A value is text, an element, or a list of those. */
export function fillFacts(list, facts) {
  const cells = ([name, value]) => [element("dt", {}, name), element("dd", {}, ...[value].flat())];
  list.replaceChildren(...facts.flatMap(cells));
}

/** Shows why the page is stuck, or clears that. */
export function showProblem(error) {
  byId("problem").hidden = !error;
  setText("problem", error?.message ?? "");
}

/** Hidden while it has no text. */
export function setNote(id, text) {
  byId(id).hidden = !text;
  setText(id, text || "");
}

/** A value among facts that leads somewhere. */
export function lead(text, onChoose) {
  return element("button", { type: "button", className: "lead", onclick: onChoose }, text);
}

let noticed = "";

/** What was dismissed stays away until there is something else to say. A `passing` notice goes with the next change. */
export function showNotice(sentences, passing = false) {
  const text = sentences.join(" ");
  if (text === noticed) return;
  noticed = passing ? null : text;
  byId("notice").hidden = !text;
  setText("notice-text", text);
}

/** Scrolls a panel to the top of the side, or on a phone to just under the map. */
export function bringUp(id) {
  byId(id).scrollIntoView({ block: "start" });
}
