import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support.broker import RunningBroker, private_broker

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

_BROKER_VARIABLE = "TEST_KAFKA_BROKER"


def pytest_configure(config):
    # The developer's own settings must not reach the commands under test.
    for name in [name for name in os.environ if name.startswith("SPACEFLUID_")]:
        del os.environ[name]
    # Workers of pytest-xdist inherit the variable, and so share one broker.
    if config.getoption("numprocesses", None) and not os.environ.get(_BROKER_VARIABLE):
        broker = private_broker().__enter__()
        config.add_cleanup(broker.__exit__)
        os.environ[_BROKER_VARIABLE] = broker.address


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
    """Runs the installed program. Other keywords go to subprocess.run; `spacefluid.program` is its path, for Popen."""

    def run(*arguments, check=True, env=None, **options):
        options = {"capture_output": True, "text": True, "timeout": 240} | options
        done = subprocess.run([run.program, *map(str, arguments)], env=os.environ | (env or {}), **options)
        assert not check or done.returncode == 0, f"exit status {done.returncode}\n{done.stdout}\n{done.stderr}"
        return done

    run.program = str(Path(sys.executable).with_name("spacefluid"))
    return run


@pytest.fixture(scope="session", autouse=True)
def _interruptible_children():
    """A shell's `&` leaves SIGINT ignored, and the programs that tests start would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
