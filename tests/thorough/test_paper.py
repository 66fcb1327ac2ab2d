from spacefluid.lab.experiments import KEYS, run_experiments
from spacefluid.lab.published import compare, read_published


def test_the_published_results_are_reproduced(shared):
    comparison = compare(run_experiments(100), read_published(shared / "paper/published.csv"))
    assert len(comparison) == 144 * 5
    assert max(abs(row["difference"]) for row in comparison if row["figure"] == "regions") <= 0.04
    # The two exceptions that docs/paper.md explains.
    outside = {tuple(row[key] for key in (*KEYS, "figure")) for row in comparison if abs(row["difference"]) > 0.05}
    assert outside <= {(name, "uniform", "distance", "variance", "std_of_means") for name in ("exp", "uniform")}
