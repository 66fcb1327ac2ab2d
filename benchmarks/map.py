"""The map in headless Chromium with no GPU: the page's size, the time to open it, and the time to change tick.

    python benchmarks/map.py [FLEETS]

FLEETS is a folder of real fleets; its `airbox` is measured beside two simulated ones. Opening runs from the start of
navigation, and a change of tick from the key press, until the map has been rasterised and a frame has been shown.
"""

import argparse
import runpy
import statistics
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import Browser

_script = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "browser.py"))
PROGRAM, open_chromium, serving = _script["PROGRAM"], _script["open_chromium"], _script["serving"]

_OPENINGS = 3
_CHANGES = 20

_WHEN_SHOWN = """
window.shown = async () => {
  while (document.body?.ariaBusy !== "false") await new Promise((resolve) => setTimeout(resolve));
  await createImageBitmap(document.getElementById("areas-canvas"));
  await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
  return performance.now();
};
window.opened = shown();
"""

_PRESS = """async (key) => {
  const [before, started] = [document.getElementById("now").dateTime, performance.now()];
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
  const took = (await shown()) - started;
  if (document.getElementById("now").dateTime === before) throw new Error("the tick did not change");
  return took;
}"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "fleets", nargs="?", type=Path, metavar="FLEETS", default=Path(__file__).parents[2] / "shared/fleets"
    )
    fleets = parser.parse_args().fleets
    print("| Fleet | Page | Ticks | Size | Opens | First visit | Tick: samples | Tick: readings |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as temporary, open_chromium() as browser:
        scratch = Path(temporary)
        if (fleets / "airbox").is_dir():
            _measure(browser, "`airbox`, 516 devices", fleets / "airbox", 10, scratch / "airbox")
        for devices, ticks in ((1500, 96), (100_000, 10)):
            fleet = scratch / f"fleet-{devices}"
            _run("simulate", "--devices", devices, "--ticks", ticks, "--tick", "1h", "--out", fleet)
            _measure(browser, f"Simulated, {devices:,} devices", fleet, 5, scratch / f"out-{devices}")
    print(
        f"\nMedians of {_OPENINGS} openings after the first visit, and of up to {_CHANGES} ticks (slowest in brackets)."
    )


def _measure(browser: Browser, name: str, fleet: Path, tolerance: float, out: Path) -> None:
    readings, report = next(fleet.glob("readings.csv*")), out.with_suffix(".html")
    _run("replay", readings, "--devices", fleet / "devices.csv", "--tick", "1h", "--tolerance", tolerance, "--out", out)
    _run("report", out, "--out", report)
    size = f"{report.stat().st_size / 1e6:.1f} MB"
    print(f"| {name} | report | " + " | ".join(_visit(browser, report.as_uri(), size)) + " |", flush=True)
    with serving(out) as address:
        print(f"| {name} | serve | " + " | ".join(_visit(browser, address, "")) + " |", flush=True)


def _visit(browser: Browser, address: str, size: str) -> list[str]:
    openings, changes, ticks = [], [], 0
    for visit in range(1 + _OPENINGS):
        with browser.new_page(viewport={"width": 1366, "height": 768}) as page:
            page.add_init_script(_WHEN_SHOWN)
            # Each view gets a page of its own, so that no tick comes from the page's cache.
            page.goto(f"{address}#show={'readings' if visit == _OPENINGS else 'samples'}", timeout=120_000)
            openings.append(page.evaluate("opened"))
            ticks = int(page.get_attribute("#slider", "max") or 0) + 1
            if visit >= _OPENINGS - 1:
                times = [page.evaluate(_PRESS, "ArrowLeft") for _ in range(min(ticks - 1, _CHANGES))]
                changes.append(f"{statistics.median(times):.0f} ms ({max(times):.0f})")
    opens, first = (f"{time / 1000:.2f} s" for time in (statistics.median(openings[1:]), openings[0]))
    return [f"{ticks:,}", size, opens, first, *changes]


def _run(*arguments: object) -> None:
    done = subprocess.run([PROGRAM, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)


if __name__ == "__main__":
    main()
