import pytest

from spacefluid.connectors.store.claim import changed_setting, stored_settings
from spacefluid.connectors.store.folder import Manifest
from spacefluid.schemas.settings import ReplaySettings


def settings(**changed):
    return ReplaySettings(tick="1h", tolerance=5, out="out", **changed)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("retain", 3, "--retain 2, not 3"),
        ("connect", True, "--connect off, not on"),
        ("max_range", 7, "--max-range unset, not 7"),
        ("max_ahead", "1h", "--max-ahead 10m, not 1h"),
        ("missing", "-1", '--missing unset, not ["-1"]'),
    ],
)
def test_a_setting_that_an_older_manifest_lacks_means_its_default(name, value, words):
    older = Manifest(settings=stored_settings(settings()), source={})
    del older.settings[name]
    assert changed_setting(older, settings()) is None
    assert changed_setting(older, settings(**{name: value})) == words
