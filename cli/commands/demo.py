import shlex
import shutil
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Literal

import typer

from ...flows.runtime.interruption import interruptible
from ...schemas.errors import InputError
from ...schemas.settings import ReplaySettings
from ..progress import show_progress

_DEVICES = 1500
_TICKS = 96
_TICK = timedelta(minutes=15)
_START = datetime(2025, 6, 1, tzinfo=UTC)
# No plume of this seed reaches a broken sensor, which would keep its episode open for ever.
_SEED = 5


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables and the map.")] = Path(
        "spacefluid-demo"
    ),
    engine: Annotated[Literal["settled", "rounds"], typer.Option(help="The engine that elects.")] = "settled",
) -> None:
    from ...connectors.store.folder import Folder
    from ...flows.replay import replay
    from ...lab.simulate import plume_fleet, write_fleet
    from ...viewer import write_report
    from ..summary import summarise

    print(f"Sampling a day of PM2.5 from {_DEVICES:,} simulated sensors. A first run also compiles the election.\n")
    folder = Folder(out)
    if folder.manifest_file.exists() and folder.manifest().source.get("kind", "demo") != "demo":
        raise InputError(f"{out} holds a history that is not the demo's; give another --out.")
    with tempfile.TemporaryDirectory() as scratch, interruptible() as interruption, show_progress() as report:
        fleet = Path(scratch) / "fleet"
        write_fleet(fleet, *plume_fleet(_DEVICES, _TICKS, _SEED, _TICK, _START))
        settings = ReplaySettings(
            devices=fleet / "devices.csv",
            tick=_TICK,
            tolerance=5,
            above=50,
            unit="µg/m³",
            engine=engine,
            out=out,
            pack_after=timedelta(0),
        )
        progress = replay([fleet / "readings.csv"], settings, interruption, overwrite=True, kind="demo", report=report)
        shutil.copytree(fleet, out / "demo-fleet", dirs_exist_ok=True)
    summarise(progress, settings)
    write_report(out, out / "map.html")
    quoted = shlex.quote(str(out))
    for name, text in {
        "Plumes": f'spacefluid sql {quoted} "SELECT episode_id, ended, max_size, peak FROM episode_lifetimes"',
        "Sensors": f"spacefluid health {quoted}",
        "Input": out / "demo-fleet",
        "Open": out / "map.html",
    }.items():
        print(f"{name:<13}{text}")
