"""--fewest beside scikit-learn's Ward with connectivity: regions under the same bound, and time per tick.

    python benchmarks/fewest.py [FLEETS]

FLEETS is a folder of real fleets, each with devices.csv, readings.csv.gz and perhaps links.csv.
"""

import argparse
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from sklearn.cluster import ward_tree

from spacefluid.lab.simulate import plume_fleet
from spacefluid.sampler.fleet.lookup import IdIndex
from spacefluid.sampler.fleet.topology import Topology, build_topology
from spacefluid.sampler.strategies.election import Election
from spacefluid.schemas.sampling import ElectionSettings, TopologySettings

# The tolerance, and two figures for the same 20 ticks that were computed once elsewhere: the best cut of the minimum
# spanning tree, which is the best peer known, and an exact minimum cover by regions that may overlap.
FLEETS = {"airbox": (10, 945, 679), "europe": (10, 293, 221), "highways": (8, 266, 205)}
SIMULATED_TICKS = 3
REPEATS = 5


def by_tick(topology: Topology, readings: pa.Table) -> np.ndarray:
    """A row of values for each distinct time."""
    times, rows = np.unique(readings["time"].to_numpy(), return_inverse=True)
    values = np.full((len(times), len(topology)), np.nan)
    values[rows, IdIndex(topology.ids).find(readings["device_id"])] = readings["value"].to_numpy()
    return values


def real_fleet(folder: Path) -> tuple[Topology, np.ndarray]:
    def read(name: str) -> pa.Table:
        as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(("device_id", "a", "b"), pa.string()))
        return pyarrow.csv.read_csv(folder / name, convert_options=as_text)

    links = read("links.csv") if (folder / "links.csv").exists() else None
    topology = build_topology(read("devices.csv"), links, TopologySettings())
    values = by_tick(topology, read("readings.csv.gz"))
    return topology, values[np.linspace(0, len(values) - 1, 20).round().astype(int)]


def simulated_fleet(size: int) -> tuple[Topology, np.ndarray]:
    devices, ticks = plume_fleet(size, SIMULATED_TICKS, 0, timedelta(hours=1), datetime(2026, 1, 1, tzinfo=UTC))
    topology = build_topology(devices, None, TopologySettings())
    return topology, by_tick(topology, pa.concat_tables(ticks))


def islands_of(topology: Topology, values: np.ndarray) -> list[tuple[np.ndarray, csr_array]]:
    """Ward takes one island of live devices at a time, or it would invent links between them."""
    size, live = len(topology), np.flatnonzero(~np.isnan(values))
    links = csr_array((np.ones(len(topology.neighbours)), topology.neighbours, topology.starts), (size, size))
    count, island = connected_components(links[live][:, live], directed=False)
    return [(values[members], links[members][:, members]) for members in (live[island == n] for n in range(count))]


def ward_merges(readings: np.ndarray, links: csr_array) -> np.ndarray:
    return ward_tree(readings[:, None], connectivity=links)[0] if len(readings) > 1 else np.empty((0, 2), int)


def ward_regions(readings: np.ndarray, merges: np.ndarray, tolerance: float) -> int:
    """Cut the tree from the top, wherever no member's reading is within the tolerance of all the others."""
    members, regions = dict(enumerate(readings[:, None])), dict.fromkeys(range(len(readings)), 1)
    for cluster, (left, right) in enumerate(merges.tolist(), len(readings)):
        members[cluster] = both = np.concatenate([members.pop(left), members.pop(right)])
        fits = (np.maximum(both.max() - both, both - both.min()) < tolerance).any()
        apart = regions.pop(left) + regions.pop(right)
        regions[cluster] = 1 if fits else apart
    return sum(regions.values())


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def spread(timings: np.ndarray) -> str:
    return f"{np.median(timings):,.2f} ({min(timings):,.2f} to {max(timings):,.2f})"


def search_of(topology: Topology, ticks: np.ndarray, tolerance: float) -> Callable[[], int]:
    """A function that runs --fewest on these ticks and counts the regions."""
    election = Election(topology, ElectionSettings(tolerance=tolerance, fewest=True))
    times = np.zeros(len(topology), np.int64)
    return lambda: sum(len(election.elect(tick, values, times)) for tick, values in enumerate(ticks))


def compare(name: str, topology: Topology, ticks: np.ndarray, tolerance: float) -> int:
    """Print a row, and return our regions."""
    ours = search_of(topology, ticks, tolerance)
    islands = [island for values in ticks for island in islands_of(topology, values)]

    def ward() -> list[np.ndarray]:
        return [ward_merges(*island) for island in islands]

    # These first runs also warm both up. Ward is timed on its tree alone, without the islands and the cut.
    regions = ours()
    theirs = sum(ward_regions(island[0], merges, tolerance) for island, merges in zip(islands, ward(), strict=True))
    timings = np.array([(seconds(ours), seconds(ward)) for _ in range(REPEATS)]) * 1000 / len(ticks)
    cells = [name, *(f"{count:,}" for count in (len(topology), len(ticks), regions, theirs)), *map(spread, timings.T)]
    print(f"| {' | '.join(cells)} | {np.median(timings[:, 1] / timings[:, 0]):.0f}× |", flush=True)
    return regions


def scaling(tolerance: float) -> str:
    small, large = (search_of(*simulated_fleet(size), tolerance) for size in (10_000, 100_000))
    regions = f"{small():,} and {large():,} regions in {SIMULATED_TICKS} ticks"
    ratios = np.array([seconds(large) / seconds(small) for _ in range(REPEATS)])
    return f"At tolerance {tolerance} ({regions}), 100,000 devices take {spread(ratios)} times as long as 10,000."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fleets", nargs="?", type=Path, default=Path(__file__).resolve().parents[2] / "shared/fleets")
    folder = parser.parse_args().fleets

    print("| Fleet | Devices | Ticks | Regions | Ward's regions | CPU ms per tick | Ward's CPU ms per tick | Speed |")
    print("|---|---|---|---|---|---|---|---|")
    notes = []
    for name, (tolerance, best_peer, bound) in FLEETS.items():
        if not (folder / name).is_dir():
            notes.append(f"Skipped `{name}`: there is no folder {folder / name}.")
            continue
        regions = compare(f"`{name}`", *real_fleet(folder / name), tolerance)
        notes.append(
            f"`{name}`: {regions / best_peer:.2f} times the best peer's {best_peer} regions, "
            f"and {regions / bound:.2f} times the lower bound of {bound}."
        )
    compare("Simulated", *simulated_fleet(10_000), 10)
    notes += [scaling(tolerance) for tolerance in (10, 5, 3, 1)]
    print(f"\nTimes are the median and range of {REPEATS} runs.\n", *(f"- {note}" for note in notes), sep="\n")


if __name__ == "__main__":
    main()
