from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer
from pydantic import Field

from ...schemas.errors import InputError, SpacefluidError
from ...schemas.group import Shown
from ...schemas.settings import AgeSettings
from ...schemas.times import parse_keep
from ...schemas.words import counted
from ..options import FolderArgument, histories_in

_AGED = {"packed": "Packed", "rounded": "Rounded the readings of", "stripped": "Dropped the regions of"}


class _Settings(AgeSettings):
    signal: Annotated[str | None, Shown("NAME")] = Field(default=None, description="Age only this signal.")


_NO_AGES = _Settings.model_construct()


def compact(
    folder: FolderArgument,
    keep: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Also drop days older than this, such as 90d.")
    ] = None,
    settings: _Settings = _NO_AGES,
    signals: Sequence[_Settings] = (),
) -> None:
    from ...connectors.store.folder import Folder
    from ...connectors.store.replacement import finish_if_abandoned

    try:
        kept = None if keep is None else parse_keep(keep)
    except ValueError as error:
        raise InputError(f"--keep is {keep}, but {error}.") from None
    finish_if_abandoned(Folder(folder))
    histories = histories_in(folder)
    for path in histories.values():
        finish_if_abandoned(Folder(path))
    policies = _policies(folder, list(histories.values()), signals or [settings])
    for path in histories.values():
        if problem := policies.get(path, _NO_AGES).unfit_for(Folder(path).manifest().settings):
            raise InputError(f"For {path}, {problem}.")
        Folder(path).state.mkdir(exist_ok=True)
    # All dropping comes first, since merging needs room on the disk.
    problems = [problem for label, path in histories.items() if kept for problem in _drop(path, kept, label)]
    problems += [
        problem for label, path in histories.items() for problem in _merge(path, policies.get(path, _NO_AGES), label)
    ]
    if problems:
        raise SpacefluidError(" ".join(dict.fromkeys(problems)))


def _policies(folder: Path, paths: list[Path], given: Sequence[_Settings]) -> dict[Path, _Settings]:
    """A signal's own policy goes to the folder of its name."""
    from ...connectors.store.folder import Folder

    names = {path: Folder(path).manifest().settings.get("signal") if path == folder else path.name for path in paths}
    found = {path: each for path, name in names.items() for each in given if each.signal in (None, name)}
    if not found and (named := [str(each.signal) for each in given if each.ages]):
        raise InputError(f"{folder} does not hold the signal {' or '.join(named)}.")
    return found


def _drop(path: Path, kept: timedelta, label: str) -> list[str]:
    from ...connectors.store.folder import Folder
    from ...connectors.store.upkeep import tidy

    done = tidy(Folder(path), keep=kept, merge=False)
    print(f"{label}Dropped {counted(done.days_dropped, 'day')}.", flush=True)
    return done.problems(path)


def _merge(path: Path, ages: AgeSettings, label: str) -> list[str]:
    from ...connectors.store.folder import Folder
    from ...connectors.store.upgrade import needs_upgrade, upgrade
    from ...connectors.store.upkeep import tidy
    from ..progress import show_progress

    history, is_idle = Folder(path), False
    if ages.ages or needs_upgrade(history):
        with history.lock("owner", wait=False) as is_idle:
            if is_idle:
                upgrade(history)
    if ages.ages and needs_upgrade(history):
        raise SpacefluidError(f"An older release is writing to {path}, and could not read aged days; stop it first.")
    with show_progress() as report:
        done = tidy(history, ages=ages, idle=is_idle, on_step=lambda files: report("Merging", files, None))
    for step, ticks in done.aged.items():
        print(f"{label}{_AGED[step]} {counted(ticks, 'tick')}.")
    merged = f"Merged {done.files_merged:,} files into {done.files_written:,}."
    print(label + (merged if done.files_merged else "Nothing to merge."))
    return done.problems(path)
