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

export function fillFacts(list, facts) {
  list.replaceChildren(...facts.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
}

/** Shows why the page is stuck, or clears that. */
export function showProblem(error) {
  byId("problem").hidden = !error;
  setText("problem", error?.message ?? "");
}
