"""Words about rejected readings: examples of them, and the --grace that would have kept the late ones."""

from collections.abc import Collection, Mapping
from datetime import timedelta
from itertools import accumulate

from ...connectors.store.folder import Folder, Progress
from ...connectors.store.parquet import Damaged, read_groups
from ...schemas.times import format_duration

_FILES_SEARCHED = 20
_MANY = 0.01
_MOST = 0.9


def grace_advice(late_by_grace: Mapping[int, int], received: int) -> str | None:
    """Nothing unless many of the readings were late."""
    late, graces = sum(late_by_grace.values()), sorted(late_by_grace)
    if not late or late < _MANY * received:
        return None
    kept = zip(graces, accumulate(late_by_grace[grace] for grace in graces), strict=True)
    grace, count = next((grace, count) for grace, count in kept if count >= _MOST * late)
    enough, longest = (format_duration(timedelta(seconds=seconds)) for seconds in (grace, graces[-1]))
    which = "them all" if count == late else f"{count:,} of them, and --grace {longest} all"
    return f"{late:,} of {received:,} readings came late. --grace {enough} would have kept {which}."


def commonest_first(counts: Mapping[str, int]) -> dict[str, int]:
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))


def listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def why_nothing_was_used(progress: Progress, folder: Folder) -> str:
    if not (rejected := commonest_first(progress.rejected)):
        return "There are no readings."
    reason, count = next(iter(rejected.items()))
    cause = f"all {count:,} are {reason}" if len(rejected) == 1 else f"the rejects are {listed(rejected)}"
    example = examples(folder, [reason]).get(reason)
    return f"No reading could be used: {cause}." + (f" For example, {example}." if example else "")


def examples(folder: Folder, reasons: Collection[str]) -> dict[str, str]:
    """The origin and detail of a recent reject for each reason. The detail often names the fix."""
    found: dict[str, str] = {}
    with folder.reading():
        for file in folder.files("rejects")[: -_FILES_SEARCHED - 1 : -1]:
            if len(found) == len(reasons):
                break
            try:
                rows = next(read_groups(file, ["reason", "detail", "origin"]))
            except (StopIteration, Damaged):
                continue
            for reason in reasons:
                if reason not in found and (row := rows["reason"].index(reason).as_py()) >= 0:
                    found[reason] = f"{rows['origin'][row]}: {rows['detail'][row]}".rstrip(".")
    return found
