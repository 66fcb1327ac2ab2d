"""Every allowed pair of features, in some run that is judged by an oracle and repeated through a kill.

PAIRS_SEED=N draws other cases and other fleets.
"""

import os

import pytest
from pairs.destinations import DESTINATIONS
from pairs.drawing import allowed_pairs, draw, only, pairs_in
from pairs.judging import assert_same_views, judge, views_of
from pairs.running import Run
from pairs.world import World

SEED = int(os.environ.get("PAIRS_SEED", 1))
CASES = [*draw(SEED), only(SEED, source="stream", store="changes", tiles=3, edit="all")]


def test_the_cases_hold_every_allowed_pair():
    assert set().union(*map(pairs_in, CASES)) == allowed_pairs()
    assert (("store", "changes"), ("tiles", 3)) in allowed_pairs()
    assert (("engine", "keyed"), ("tiles", 3)) not in allowed_pairs()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_run_keeps_the_promise_and_a_kill_alters_no_row(case, tmp_path, broker, request):
    world = World(case)
    calm, killed = (Run(world, tmp_path / name, broker.address) for name in ("calm", "killed"))
    calm.calmly()
    expected = {rule: views_of(calm.history_of(rule), rule) for rule in world.rules}
    for rule, views in expected.items():
        judge(world, rule, calm.history_of(rule), views)

    destination = DESTINATIONS[case.destination](killed, request)
    killed.through_a_kill()
    for rule, views in expected.items():
        assert_same_views(views_of(killed.history_of(rule), rule), views)
        destination.judge(rule, views)
