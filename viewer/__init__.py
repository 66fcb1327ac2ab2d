"""The map of a folder's regions: as one file, as a server that follows a service, and as GeoJSON."""

from .basemap import read_basemap
from .geojson import regions_as_geojson
from .report import write_report
from .server import MapServer

__all__ = ["MapServer", "read_basemap", "regions_as_geojson", "write_report"]
