import threading
from concurrent.futures import ThreadPoolExecutor, wait
from types import SimpleNamespace

from support.ages import small_fleet, views

from spacefluid.connectors.store import upkeep
from spacefluid.connectors.store.folder import Folder
from spacefluid.flows.chores import Upkeep
from spacefluid.flows.runtime.interruption import Interruption
from spacefluid.schemas.settings import AgeSettings


def test_the_last_upkeep_is_not_skipped_for_one_that_is_under_way(tmp_path, monkeypatch):
    folder, holding, release = Folder(small_fleet(tmp_path, 12, tick="1d").path), threading.Event(), threading.Event()

    def held_up_once(*_):
        if not holding.is_set():
            holding.set()
            release.wait(30)
            raise upkeep.InUse

    monkeypatch.setattr(upkeep, "bring_back", held_up_once)
    policy, stream = AgeSettings(keep_regions="3d"), SimpleNamespace(keep=None, drain=True)
    chore = Upkeep(SimpleNamespace(folder=folder, settings=policy, stream=stream), Interruption())
    with ThreadPoolExecutor(2) as threads:
        earlier = threads.submit(chore)
        assert holding.wait(30)
        last = threads.submit(chore, hurried=True)
        wait([last], 0.3)
        release.set()
        earlier.result(), last.result()
    assert views(tmp_path, "assignments")["assignments"][0]["region_id"] is None
