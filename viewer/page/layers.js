// What further modules add to the map. `map/scene.js` says what a scene holds.

import { probeEstimate } from "./field/estimates.js";
import { surfaceMode } from "./field/surface.js";

/**
 * Colour modes that paint the ground themselves, in place of the areas' fills, on the readings' scale. By name:
 * `{ label, key, title(overview), offered(overview, mesh), load(source, scene), paint(pen, view, scene, repaint) }`.
 * What `load` gives is awaited, and is `scene.surface`.
 */
export const SURFACES = { surface: surfaceMode };

/** Each tells of a clicked place: `async (source, scene, [east, north]) => ({ facts: [[name, text]], note })`. */
export const PROBES = [probeEstimate];
