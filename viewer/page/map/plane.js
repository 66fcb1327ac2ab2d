// The map's plane: Mercator in degrees for a fleet on the earth, and otherwise the fleet's own x and y.

const RADIANS = Math.PI / 180;
const LAST_LATITUDE = 85.05;
/** Pixels for a unit of the plane at zoom 0. With it, zooms and tiles are those of any web map. */
export const UNIT_PIXELS = 256 / 360;

export const planeCrs = () =>
  L.extend({}, L.CRS.Simple, {
    projection: { ...L.Projection.LonLat, bounds: L.bounds([-180, -180], [180, 180]) },
    transformation: L.transformation(UNIT_PIXELS, 128, -UNIT_PIXELS, 128),
    wrapLng: [-180, 180],
    infinite: false,
  });

/** On the fleet's side of the date line. */
export function toPlane({ kind, frame: [left, , right] }, [east, north]) {
  if (kind !== "earth") return [east, north];
  const turns = Math.round(((left + right) / 2 - east) / 360);
  const latitude = Math.min(Math.max(north, -LAST_LATITUDE), LAST_LATITUDE);
  return [east + 360 * turns, Math.asinh(Math.tan(latitude * RADIANS)) / RADIANS];
}

export const fromPlane = ({ kind }, [x, y]) =>
  kind === "earth" ? [x - 360 * Math.round(x / 360), Math.atan(Math.sinh(y * RADIANS)) / RADIANS] : [x, y];

/** Between [east, north] and the order in which people write a place: latitude first, but x before y. */
export const asWritten = ({ kind }, [first, second]) => (kind === "earth" ? [second, first] : [first, second]);

/** A point as a link has it, to well under a pixel at this scale. */
export function writtenAt(mesh, point, scale) {
  const digits = Math.min(Math.max(Math.ceil(Math.log10(scale)) + 2, 0), 20);
  return asWritten(mesh, fromPlane(mesh, point)).map((number) => Number(number.toFixed(digits)));
}

/** Null for no device, and for one with no position. */
export function pointOf({ points }, device) {
  const point = [points[2 * device], points[2 * device + 1]];
  return point.every(Number.isFinite) ? point : null;
}

export const onScreen = ({ scale, left, top }, [x, y]) => [x * scale + left, top - y * scale];

export function formatPlace(mesh, place) {
  const digits = mesh.kind === "earth" ? 6 : Math.min(Math.max(3 - Math.floor(Math.log10(mesh.reach)), 2), 20);
  return asWritten(mesh, place)
    .map((number) => Number(number.toFixed(digits)))
    .join(", ");
}

/** A device's coordinates as they were given, or null. */
export function placeOf(mesh, device) {
  const place = [mesh.places?.[2 * device], mesh.places?.[2 * device + 1]];
  return place.every(Number.isFinite) ? formatPlace(mesh, place) : null;
}
