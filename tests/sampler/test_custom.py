import sys

import pytest
from support.arrays import chain, run_tick

from spacefluid.sampler.strategies.election import Election
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.sampling import ElectionSettings

RULES = """
import numpy as np
def wall(value, neighbour, length): return np.where(value == neighbour, 0, np.inf)
def meddling(value, neighbours): value[:] = 0; neighbours[:] = 0; return value
def negative(value, neighbour, length): return -length
def undefined(value, neighbours): return value * np.nan
def scalar(value, neighbours): return neighbours.sum()
def forgetful(value, neighbours): pass
def failing(value, neighbour, length): return 1 if value > neighbour else 2
constant = 3
"""


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    (tmp_path / "own_rules.py").write_text(RULES)
    (tmp_path / "broken_rules.py").write_text("def (")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    yield
    sys.modules.pop("own_rules", None)


def elect(**rule):
    return run_tick(Election(chain("abc"), ElectionSettings(tolerance=5, **rule)), 0, {"a": 1, "b": 1, "c": 2})[0]


def test_a_function_comes_from_the_working_directory_and_may_cut_a_link():
    assert [row["leader_id"] for row in elect(metric="own_rules:wall", strength="value")] == ["a", "a", "c"]


def test_a_function_cannot_change_the_readings():
    assert [row["value"] for row in elect(strength="own_rules:meddling")] == [1, 1, 2]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"metric": "no_such_rules:f"}, "--metric no_such_rules:f: importing .* ModuleNotFoundError"),
        ({"metric": "broken_rules:f"}, "SyntaxError"),
        ({"metric": ":f"}, "importing ''"),
        ({"metric": "own_rules:absent"}, "own_rules.py has no function 'absent'"),
        ({"metric": "own_rules:constant"}, r"a function of \(value, neighbour, length\)"),
        ({"strength": "own_rules:wall"}, r"a function of \(value, neighbours\)"),
        ({"metric": "own_rules:negative"}, "a cost must be 0 or more, but it returned -1.0"),
        ({"metric": "own_rules:failing"}, "given arrays, it raised ValueError"),
        ({"strength": "own_rules:undefined"}, "returned NaN"),
        ({"strength": "own_rules:scalar"}, "one number per row"),
        ({"strength": "own_rules:forgetful"}, "must return an array of numbers"),
    ],
)
def test_a_bad_function_is_explained(rule, message):
    with pytest.raises(InputError, match=message):
        elect(**rule)
