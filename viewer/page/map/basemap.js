// Map tiles under the fleet, from the server that --basemap names. Without it, the page asks no other host for anything.

import { byId, element } from "../dom.js";

const DEEPEST_TILES = 19;

export const hasBasemap = ({ kind }) => kind === "earth" && byId("basemap") !== null;

/** Once the map has a view. */
export function addBasemap(leaflet) {
  const [template, attribution] = ["template", "attribution"].map((name) =>
    decodeURIComponent(byId("basemap").dataset[name]),
  );
  // Leaflet's own control would take the credit for markup.
  const credit = element("div", { id: "attribution" }, attribution);
  Object.assign(L.control({ position: "bottomright" }), { onAdd: () => credit }).addTo(leaflet);
  credit.parentElement.append(credit);
  let loaded = false;
  const options = {
    minZoom: -Infinity,
    maxZoom: Infinity,
    minNativeZoom: 0,
    maxNativeZoom: DEEPEST_TILES,
    // Public tile servers want to know the site. They are told nothing more of the address.
    referrerPolicy: "strict-origin",
  };
  L.tileLayer(template, options)
    .on("tileload tileerror", ({ type }) => {
      loaded ||= type === "tileload";
      credit.textContent = loaded ? attribution : "The basemap's tiles do not load.";
      // The areas turn sheer only when there is something to see through them.
      byId("stage").classList.toggle("tiled", loaded);
    })
    .addTo(leaflet);
}
