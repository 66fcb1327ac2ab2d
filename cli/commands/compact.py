from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from ...schemas.errors import InputError, SpacefluidError
from ...schemas.times import parse_keep


def compact(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a replay or a run.")],
    keep: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Also drop days older than this, such as 90d.")
    ] = None,
) -> None:
    from ...connectors.store.folder import Folder

    try:
        kept = None if keep is None else parse_keep(keep)
    except ValueError as error:
        raise InputError(f"--keep is {keep}, but {error}.") from None
    histories = {f"{name}: ": folder / name for name in Folder(folder).signals()} or {"": folder}
    for path in histories.values():
        Folder(path).manifest()
        Folder(path).state.mkdir(exist_ok=True)
    # All dropping comes first, since merging needs room on the disk.
    problems = [problem for label, path in histories.items() if kept for problem in _drop(path, kept, label)]
    problems += [problem for label, path in histories.items() for problem in _merge(path, label)]
    if problems:
        raise SpacefluidError(" ".join(dict.fromkeys(problems)))


def _drop(path: Path, kept: timedelta, label: str) -> list[str]:
    from ...connectors.store.folder import Folder
    from ...connectors.store.upkeep import tidy

    done = tidy(Folder(path), keep=kept, merge=False)
    print(f"{label}Dropped {done.days_dropped:,} {'day' if done.days_dropped == 1 else 'days'}.", flush=True)
    return done.problems(path)


def _merge(path: Path, label: str) -> list[str]:
    from ...connectors.store.folder import Folder
    from ...connectors.store.upgrade import needs_upgrade, upgrade
    from ...connectors.store.upkeep import tidy
    from ..progress import show_progress

    if needs_upgrade(history := Folder(path)):
        with history.lock("owner", wait=False) as is_idle:
            if is_idle:
                upgrade(history)
    with show_progress() as report:
        done = tidy(history, on_step=lambda files: report("Merging", files, None))
    merged = f"Merged {done.files_merged:,} files into {done.files_written:,}."
    print(label + (merged if done.files_merged else "Nothing to merge."))
    return done.problems(path)
