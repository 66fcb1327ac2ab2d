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
    """Merge small files, within days and across old ones. Safe beside a running service."""
    from ...connectors.store.folder import Folder
    from ...connectors.store.upgrade import upgrade
    from ...connectors.store.upkeep import tidy
    from ..progress import show_progress

    try:
        kept = None if keep is None else parse_keep(keep)
    except ValueError as error:
        raise InputError(f"--keep is {keep}, but {error}.") from None
    history = Folder(folder)
    history.manifest()
    history.state.mkdir(exist_ok=True)
    # First, since the rest needs room on the disk.
    dropped = tidy(history, keep=kept, merge=False)
    if kept is not None:
        print(f"Dropped {dropped.days_dropped:,} {'day' if dropped.days_dropped == 1 else 'days'}.", flush=True)
    with history.lock("owner", wait=False) as is_idle:
        if is_idle:
            upgrade(history)
    with show_progress() as report:
        done = tidy(history, on_step=lambda files: report("Merging", files, None))
    print(
        f"Merged {done.files_merged:,} files into {done.files_written:,}." if done.files_merged else "Nothing to merge."
    )
    if damage := dict.fromkeys(map(str, dropped.damage + done.damage)):
        raise SpacefluidError(" ".join(damage))
    if dropped.postponed or done.postponed:
        raise SpacefluidError(f"A long query on {folder} kept its files in use; run compact again when it has ended.")
