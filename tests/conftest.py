import inspect
import os
import signal
import sys
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support import program
from support.broker import RunningBroker, private_broker

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

_BROKER_VARIABLE = "TEST_KAFKA_BROKER"

# A test needs a server if it uses a fixture of one of these names, or if it or one of its fixtures calls one.
_SERVERS = {"broker", "browser", "chromium", "cluster", "private_broker", "private_cluster", "secure_broker"}
# `make test-thorough` runs the tests that read the real fleets, start a broker of their own, or lie in these folders.
_THOROUGH, _THOROUGH_FOLDERS = {"private_broker", "secure_broker"}, ("tests/packaging/", "tests/thorough/")
_SLOW = tuple(
    line for line in Path(__file__).with_name("slow.txt").read_text().splitlines() if line.startswith("tests")
)

# These have targets of their own, and run only when they are named.
collect_ignore = ["cluster", "lowest", "pairs", "stack", "tiles"]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked `server` or `slow`")
    parser.addoption("--no-fork", action="store_true", help="start the program afresh for each command")


def pytest_configure(config):
    # macOS's own libraries do not survive a fork.
    program.forking = sys.platform == "linux" and not config.getoption("no_fork")
    # The developer's own settings must not reach the commands under test.
    for name in [name for name in os.environ if name.startswith("SPACEFLUID_")]:
        del os.environ[name]
    # Workers of pytest-xdist inherit the variable, and so share one broker.
    shares = config.getoption("numprocesses", None) and not config.getoption("quick")
    if shares and not os.environ.get(_BROKER_VARIABLE):
        broker = private_broker().__enter__()
        config.add_cleanup(broker.__exit__)
        os.environ[_BROKER_VARIABLE] = broker.address


def _names_in(*functions):
    return {name for function in functions for name in inspect.unwrap(function).__code__.co_names}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        fixtures = [found.func for named in item._fixtureinfo.name2fixturedefs.values() for found in named]
        called = _names_in(item.function, *fixtures)
        if _SERVERS & {*item.fixturenames, *called}:
            item.add_marker("server")
        if {"browser", "chromium"} & {*item.fixturenames, *called}:
            item.add_marker("browser")
        # The shared broker's fixture calls `private_broker` too.
        own = _names_in(item.function, *(fixture for fixture in fixtures if fixture.__name__ != "broker"))
        if is_thorough := "shared" in item.fixturenames or _THOROUGH & own or item.nodeid.startswith(_THOROUGH_FOLDERS):
            item.add_marker("thorough")
        if is_thorough or item.nodeid.startswith(_SLOW):
            item.add_marker("slow")
    if config.getoption("quick"):
        left_out = {item for item in items if item.get_closest_marker("server") or item.get_closest_marker("slow")}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "fleets").is_dir():
        pytest.skip("the real fleets are not redistributable, and ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def broker():
    """Shared by all tests, so none may stop it: see support.broker.private_broker."""
    if address := os.environ.get(_BROKER_VARIABLE):
        yield RunningBroker(address)
    else:
        with private_broker() as started:
            yield RunningBroker(started.address)


@pytest.fixture
def topic():
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture(scope="session")
def spacefluid():
    """Runs the installed program, as support.program.run does. `spacefluid.program` is its path, for Popen."""

    def run(*arguments, check=True, **options):
        done = program.run(*arguments, **options)
        assert not check or done.returncode == 0, f"exit status {done.returncode}\n{done.stdout}\n{done.stderr}"
        return done

    run.program = program.PROGRAM
    return run


@pytest.fixture(scope="session", autouse=True)
def _interruptible_children():
    """A shell's `&` leaves SIGINT ignored, and the programs that tests start would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
