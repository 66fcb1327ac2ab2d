import json

import pytest
import shapely
from support.history import History

from spacefluid.schemas.errors import InputError
from spacefluid.schemas.times import micros
from spacefluid.sql import connect
from spacefluid.viewer import regions_as_geojson, write_report


def areas_of(geojson):
    features = json.loads(geojson)["features"]
    return {feature["properties"]["region_id"]: shapely.geometry.shape(feature["geometry"]) for feature in features}


def test_each_region_is_an_area_that_holds_its_members_and_no_others(spacefluid, replayed):
    geojson = spacefluid("export", replayed, "--at", "2024-03-02T00:39:30+01:00").stdout
    with connect(replayed) as connection:
        regions = connection.sql("FROM regions_at('2024-03-01 23:39')").to_arrow_table().to_pylist()
        places = connection.sql("SELECT device_id, lon, lat FROM devices").fetchall()
    features, areas = json.loads(geojson)["features"], areas_of(geojson)
    assert len(features) == len(regions) > 1
    for feature, region in zip(features, regions, strict=True):
        properties, area = feature["properties"], areas[region["region_id"]]
        assert properties["tick"] == "2024-03-01T23:39:00Z"
        for name in ("region_id", "leader_id", "value", "size", "mean", "max_error", "members"):
            assert properties[name] == region[name]
        assert area.is_valid and all(polygon.exterior.is_ccw for polygon in area.geoms)
        assert sorted(name for name, *place in places if area.contains(shapely.Point(place))) == region["members"]


def test_the_newest_tick_is_the_default(spacefluid, replayed, tmp_path):
    spacefluid("export", replayed, "--out", tmp_path / "new" / "regions.geojson")
    features = json.loads((tmp_path / "new" / "regions.geojson").read_text())["features"]
    assert {feature["properties"]["tick"] for feature in features} == {"2024-03-02T00:09:00Z"}


def test_an_area_on_the_date_line_is_cut_there(tmp_path):
    history = History(tmp_path)
    history.fleet(0, {"a": {"lat": -17.0, "lon": 179.9}, "b": {"lat": -17.0, "lon": -179.9}})
    history.tick(0, {"a": 1, "b": 2})
    west, east = sorted(part.bounds for part in areas_of(regions_as_geojson(tmp_path))["a"].geoms)
    assert (west[0], east[2]) == (-180, 180)
    assert (west[2], east[0]) == pytest.approx((-179.75, 179.75), abs=0.01)


def test_x_and_y_stay_as_given_and_a_region_with_no_position_has_no_geometry(tmp_path):
    history = History(tmp_path)
    history.fleet(0, {"a": {"x": 500_000.0, "y": 4e6}, "b": {"x": None, "y": None}})
    history.tick(0, {"a": 1}, {"b": 50})
    placed, lost = json.loads(regions_as_geojson(tmp_path))["features"]
    assert shapely.geometry.shape(placed["geometry"]).centroid.coords[0] == pytest.approx((500_000, 4e6), abs=0.1)
    assert lost["geometry"] is None


def test_a_folder_with_no_rows_is_an_empty_collection(tmp_path):
    assert json.loads(regions_as_geojson(History(tmp_path).path)) == {"type": "FeatureCollection", "features": []}


def test_what_cannot_be_drawn_is_refused(tmp_path):
    history = History(tmp_path / "out")
    history.fleet(0, "a b", "a-b")
    history.tick(0, {"a": 1, "b": 2})
    history.tick(2, {"a": 1, "b": 2})
    gap = micros(history.time(1))
    with pytest.raises(InputError, match="no lat/lon or x/y"):
        regions_as_geojson(history.path)
    with pytest.raises(InputError, match="no tick at 2024-03-01T01:00:00Z; it runs from 2024-03-01T00:00:00Z to"):
        regions_as_geojson(history.path, gap)
    with pytest.raises(InputError, match="no tick in that range"):
        write_report(history.path, tmp_path / "map.html", span=(gap, gap))
    assert not (tmp_path / "map.html").exists()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["export", ".", "--at", "noon"], "--at is 'noon', but it must be a time"),
        (["report", ".", "--from", "2024-03-02", "--to", "2024-03-01"], "is later than"),
        (["report", "nowhere"], "nowhere is not a folder"),
        (["serve", ".", "--http", "everywhere"], "an address is HOST:PORT"),
    ],
)
def test_wrong_arguments_get_one_sentence(spacefluid, tmp_path, arguments, complaint):
    done = spacefluid(*arguments, check=False, cwd=tmp_path)
    assert done.returncode == 2
    assert complaint in done.stderr and done.stderr.count("\n") == 1
    assert list(tmp_path.iterdir()) == []
