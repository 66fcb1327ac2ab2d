"""What `fill` and `estimate` share: two flags, and their last words."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..schemas.errors import InputError
from .logs import printable

if TYPE_CHECKING:
    from ..field.estimator import Estimator
    from ..field.files import Counts

Level = Annotated[str, typer.Option(metavar="SHARE", help="The share of true values that the intervals should hold.")]

_CAUSES = {"too_far": "too far from every live device", "too_little_history": "with too little history"}


def parse_level(given: str) -> float:
    """0.9, 90% or 90."""
    with suppress(ValueError):
        number = float(given.strip().removesuffix("%"))
        level = number / 100 if "%" in given or number >= 10 else number
        if 0 < level < 1:
            return level
    raise InputError(f"--level is {given!r}, but it must be a share above 0 and below 100%, such as 0.9 or 90%.")


def summarize(out: Path, counts: "Counts", estimator: "Estimator", hiding: str) -> None:
    """`hiding` says how the trial's readings were hidden."""
    lines = [f"Wrote {counts.get(None, 0):,} estimates to {out}."]
    if lacking := [f"{counts[reason]:,} {cause}" for reason, cause in _CAUSES.items() if reason in counts]:
        lines.append(f"Left empty: {', and '.join(lacking)}.")
    if (trial := estimator.trial) is None:
        lines.append("The history is too short for a trial, without which no interval can be calibrated.")
    else:
        errors = {"these estimates": trial.error} | trial.simple_errors
        lines.append(f"In a trial on {trial.hidden:,} readings, {hiding}, the mean absolute error was:")
        lines += [f"  {name:<28}{error:#.3g} {estimator.unit or ''}".rstrip() for name, error in errors.items()]
        lines.append(f"The {100 * trial.level:g}% intervals held {trial.held:.1%} of those readings.")
    if not estimator.rule.has_readings:
        lines.append(
            "This folder keeps no readings, so each device's sample stood in for them, and errors look smaller."
        )
    lines.append("These are statistical estimates. The tolerance guarantees nothing about them.")
    typer.echo(printable("\n".join(lines)))
