// The page's words about itself: what it promises, and what it leaves out.

import { byId, element, setText } from "../dom.js";
import { counted, formatCount } from "../format.js";
import { hasBasemap } from "../map/basemap.js";
import { CROWD } from "../map/paint.js";

export function showNotes({ rule: overview, mesh, sheets, formats }) {
  const { tick } = overview.timeline;
  const unplaced = mesh.points.filter(Number.isNaN).length / 2;
  const thinned = overview.stride > 1 ? `, thinned to 1 in ${formatCount(overview.stride)}` : "";
  const range = `${formats.moment(tick[0])} to ${formats.moment(tick.at(-1))} ${formats.zone}`;
  const partial = overview.stored > tick.length;
  byId("extent").hidden = !partial;
  setText(
    "extent",
    `This page has ${formatCount(tick.length)} of the folder's ${counted(overview.stored, "tick")}: ${range}${thinned}.`,
  );
  const notes = [
    mesh.kind === "schematic" && "These devices have no coordinates, so they are laid out by their links.",
    !overview.has_readings && "This folder keeps only changes, so the map has no readings and no errors.",
    mesh.size > CROWD && "Zoom in to see devices and leaders.",
    unplaced > 0 && `Not drawn, for lack of a position: ${counted(unplaced, "device")}.`,
    byId("basemap") && !hasBasemap(mesh) && "The basemap is not drawn, since these devices have no lat and lon.",
    mesh.kind === "earth" &&
      (sheets.length
        ? "Coasts and borders: GSHHG. Map: Leaflet."
        : !hasBasemap(mesh) && "For coasts and borders, install spacefluid's “outlines” extra."),
  ];
  byId("notes").replaceChildren(...notes.filter(Boolean).map((note) => element("li", {}, note)));
  const estimate = overview.has_offsets ? "its estimate: the sample plus its own lasting offset" : "its sample";
  const within = `is within ${formats.bound}${overview.relative ? ", whichever is more," : ""} of ${estimate}`;
  const value = { mean: "the mean of its readings", max: "its greatest reading", min: "its least reading" };
  setText(
    "promise",
    overview.bounds_readings
      ? `Each device's value for the tick, ${value[overview.aggregate] ?? "its latest reading"}, ${within}.`
      : "",
  );
  setText(
    "sizes",
    overview.has_offsets
      ? "A region's devices rise and fall together, at levels of their own."
      : "Large regions mean a flat signal, and small ones a steep one.",
  );
}

export function showEmptiness(overview, live) {
  const empty = !overview.timeline.tick.length;
  const waiting = overview.stored
    ? "None of the folder's ticks is in the range asked for."
    : overview.edition
      ? "The map will appear when the first tick closes."
      : "The folder is not there yet, or has no spacefluid.json. The map will appear when a service writes to it.";
  document.title = `${overview.title} · spacefluid`;
  setText("title", overview.title);
  setText(
    "empty-reason",
    live || overview.stored
      ? waiting
      : "The folder held no rows when this page was made. If readings went in, its rejects table tells why.",
  );
  byId("empty").hidden = !empty;
  byId("figures").hidden = empty;
  document.querySelector("main").hidden = empty;
}
