// The panel for a place on the ground, which the probes of layers.js fill.

import { byId, fillFacts, setNote, setText } from "../dom.js";
import { PROBES } from "../layers.js";
import { formatPlace } from "../map/plane.js";

export async function showPlace(source, scene) {
  const { mesh, place } = scene;
  byId("place").hidden = !place;
  if (!place) return;
  setText("place-name", formatPlace(mesh, place));
  const answers = await Promise.all(PROBES.map((probe) => probe(source, scene, place)));
  fillFacts(
    byId("place-facts"),
    answers.flatMap(({ facts }) => facts ?? []),
  );
  setNote("place-note", answers.flatMap(({ note }) => note || []).join(" "));
}
