"""Each gives a run its flags, and afterwards must hold the estimates of the folder, as its own readers find them."""

import json
from datetime import datetime

from pairs.oracle import bound, distance, truths
from support import feed_reader
from support.lake import describe_catalog, lake_rows
from support.postgres import Postgres


class Folder:
    def __init__(self, run, request):
        self._run, self._several = run, len(run.world.rules) > 1

    def estimates(self, rule):
        """By tick and device, or None if it has none of its own."""

    def judge(self, rule, views):
        if (found := self.estimates(rule)) is None:
            return
        expected = truths(self._run.world, rule)
        assert sorted(found) == sorted((row["tick"], row["device_id"]) for row in views["reconstructed"])
        for row in views["reconstructed"]:
            estimate, value = found[row["tick"], row["device_id"]], expected[row["tick"]].values[row["device_id"]]
            # Where the folder has let its regions go, the destination had them first.
            assert estimate == row["estimate"] or row["region_id"] is None, row
            assert distance(rule, estimate, value) < bound(rule, value) + 1e-9, row


class Topics(Folder):
    def __init__(self, run, request):
        super().__init__(run, request)
        run.flags += ["--feed-topic", f"{run.topic.name}.feed", "--assignments-topic", f"{run.topic.name}.who"]

    def estimates(self, rule):
        feed = self._run.topic.samples(f"{self._run.topic.name}.feed" + f".{rule.name}" * self._several)
        return {(tick, name): found for tick, fleet in feed_reader.estimates(feed) for name, found in fleet.items()}

    def judge(self, rule, views):
        super().judge(rule, views)
        messages = self._run.topic.samples(self._run.topic.name + f".{rule.name}" * self._several + ".samples")
        samples = [json.loads(value) for key, value in messages if key and value]
        sent = {(datetime.fromisoformat(each["tick"]), each["region_id"], each["value"]) for each in samples}
        stored = {(row["tick"], row["region_id"], row["value"]) for row in views["samples"]}
        assert {sample for sample in sent if sample[0] >= min(stored)[0]} == stored


class Iceberg(Folder):
    def __init__(self, run, request):
        super().__init__(run, request)
        places = {"uri": f"sqlite:///{run.folder}/catalog.db", "warehouse": f"{run.folder}/lake"}
        describe_catalog(request.getfixturevalue("monkeypatch"), "disk", **places)
        run.flags += ["--iceberg", "disk.fleet"]

    def estimates(self, rule):
        lake = "disk.fleet" + f"_{rule.name}" * self._several
        names = ("assignments", "samples")
        names = names if self._run.world.case.store == "full" else ("assignment_changes", "sample_changes")
        devices, regions = (lake_rows(lake, name) for name in names)
        members, samples, found = {}, {}, {}
        for tick in sorted(lake_rows(lake, "ticks"), key=lambda row: row["tick"]):
            members = {} if tick.get("key_frame", True) else members
            members |= {row["device_id"]: row for row in devices if row["tick"] == tick["tick"]}
            samples |= {row["region_id"]: row["value"] for row in regions if row["tick"] == tick["tick"]}
            for name, row in members.items():
                if row["region_id"]:
                    assert (tick["tick"], name) not in found
                    found[tick["tick"], name] = samples[row["region_id"]] + row.get("device_offset", 0)
        return found


class InPostgres(Folder):
    def __init__(self, run, request):
        super().__init__(run, request)
        self._server = Postgres().__enter__()
        request.addfinalizer(self._server.__exit__)
        run.flags += ["--postgres", self._server.url]

    def estimates(self, rule):
        query = "SELECT tick, device_id, estimate FROM spacefluid.device_values WHERE signal = %s OR %s"
        return {(tick, name): found for tick, name, found in self._server.rows(query, rule.name, not self._several)}


DESTINATIONS = {"folder": Folder, "topics": Topics, "iceberg": Iceberg, "postgres": InPostgres}
