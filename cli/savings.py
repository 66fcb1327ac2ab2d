"""What a folder's history costs in samples, updates and bytes, each beside raw readings and a deadband."""

from collections.abc import Callable
from dataclasses import dataclass

from ..connectors.store.folder import Folder, Progress
from ..connectors.store.sizes import folder_bytes


@dataclass(frozen=True)
class Cost:
    name: str
    ours: int
    # None where the folder cannot tell.
    raw: int | None = None
    deadband: int | None = None
    estimated: bool = False

    def fields(self) -> dict[str, int | None]:
        return {"spacefluid": self.ours, "raw": self.raw, "deadband": self.deadband}

    def __str__(self) -> str:
        shown: Callable[[int], str] = _size if self.name.endswith("bytes") else "{:,}".format
        about, others = "about " if self.estimated else "", {"raw": self.raw, "a deadband": self.deadband}
        beside = [f"{_ratio(self.ours / size)} {name} ({about}{shown(size)})" for name, size in others.items() if size]
        return f"{shown(self.ours)}: {', '.join(beside)}" if beside else shown(self.ours)


def costs(progress: Progress, folder: Folder) -> list[Cost]:
    counted = progress.savings
    # In a folder of format 1, the alternatives are counted only from its upgrade on.
    whole = counted.readings == progress.used
    found = [Cost("samples", progress.samples, progress.used, counted.deadband if whole else None)]
    if counted.readings:
        found.append(Cost("updates", counted.updates, counted.readings, counted.deadband))
    if counted.raw_sizes and whole and not progress.dropped_before:
        sizes = _extended(counted.raw_sizes, counted.readings), _extended(counted.deadband_sizes, counted.deadband)
        found.append(Cost("bytes", folder_bytes(folder), *sizes, estimated=True))
    elif progress.ticks:
        found.append(Cost("bytes", folder_bytes(folder)))
    if progress.ticks and folder.manifest().settings.get("positions") == "latest":
        # Places and links then change all the time, and may outweigh the rest.
        found.append(Cost("fleet bytes", folder_bytes(folder, of_fleet=True)))
    return found


def _extended(sizes: list[tuple[int, int]], rows: int) -> int:
    """The line through two measured files, which leaves out what a file costs only once."""
    (few, small), (many, large) = sizes
    return round(large + (rows - many) * max(0, large - small) / max(1, many - few))


def _ratio(share: float) -> str:
    return f"{share:,.1f} times" if share >= 1.05 else f"{share:#.2g} of"


def _size(count: int) -> str:
    power = min(4, (len(str(count)) - 1) // 3)
    return f"{count / 1000**power:.{3 if count < 999.5 * 1000**power else 4}g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
