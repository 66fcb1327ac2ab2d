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

export function fillFacts(list, facts) {
  list.replaceChildren(...facts.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
}

/** Shows why the page is stuck, or clears that. */
export function showProblem(error) {
  byId("problem").hidden = !error;
  setText("problem", error?.message ?? "");
}
