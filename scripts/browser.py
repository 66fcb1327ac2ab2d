"""Headless Chromium and a running `spacefluid serve`, for the map's tests, its benchmark and the README's picture."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, sync_playwright

_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]

PROGRAM = str(Path(sys.executable).with_name("spacefluid"))
MISSING = "no Chromium: install it, or set TEST_BROWSER to its path"


def find_chromium() -> str | None:
    return os.environ.get("TEST_BROWSER") or next(filter(None, map(shutil.which, _NAMES)), None)


@contextmanager
def open_chromium() -> Iterator[Browser]:
    path = find_chromium()
    if path is None:
        raise SystemExit(MISSING)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*_OFFLINE, "--disable-gpu"])
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def serving(folder: Path, *flags: str) -> Iterator[str]:
    """Yields the page's address, on a free port of loopback."""
    command = [PROGRAM, "serve", str(folder), "--http", "127.0.0.1:0", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        assert server.stderr
        try:
            greeting = server.stderr.readline()
            address = re.search(r"http://\S+", greeting)
            assert address, greeting + server.stderr.read()
            yield address[0]
        finally:
            server.terminate()
        log = server.stderr.read()
    assert server.returncode == 0 and "Traceback" not in log, log


def settle(page: Page) -> None:
    """Wait until the map shows all that was asked of it."""
    page.wait_for_selector("body[aria-busy=false]", state="attached", timeout=120_000)
