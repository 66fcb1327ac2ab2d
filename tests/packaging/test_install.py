"""The package as users and developers install it."""

import json
import runpy
import shutil
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support.installing import ROOT, UV, attempt, copy_sources, install, run
from support.service import ids, rows, waves, write_devices, write_readings

PINS = ["--constraint", ROOT / "constraints.txt"]
USER_CODE = """
from spacefluid.sampler import sample
from spacefluid.sql import connect

reveal_type(sample({}, {}, tick="1h", tolerance=5))
connect(5)
"""

pytestmark = [pytest.mark.timeout(900), pytest.mark.slow]


@pytest.fixture
def sources(tmp_path):
    return copy_sources(tmp_path / "sources")


@pytest.fixture
def home(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    return tmp_path / "elsewhere"


def source_files():
    """Every file of every folder of the checkout that is a package, as it must be named once installed."""
    folders = {file.parent for file in ROOT.glob("*/__init__.py")} - {ROOT / "benchmarks"}
    files = (file for folder in folders for file in folder.rglob("[!.]*") if "__pycache__" not in file.parts)
    return {f"spacefluid/{str(file.relative_to(ROOT)).removeprefix('package/')}" for file in files if file.is_file()}


def assert_pyright_sees_our_types(python, home):
    (home / "user.py").write_text(USER_CODE)
    # This setting turns off guessing, so a package that does not say that it is typed gives no types.
    (home / "pyrightconfig.json").write_text('{"include": ["user.py"], "useLibraryCodeForTypes": false}')
    done = attempt(sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", python, cwd=home)
    revealed, refused = json.loads(done.stdout)["generalDiagnostics"]
    assert revealed["message"].endswith('is "Sampled"')
    assert refused["rule"] == "reportArgumentType"


def test_a_wheel_has_every_file_and_works_outside_the_checkout(sources, home):
    # By way of a source archive, so that this is complete too.
    run(*UV, "build", "--python", sys.executable, "--out-dir", sources.parent, cwd=sources)
    (wheel,) = sources.parent.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == source_files()
    program = install(home, *PINS, wheel) / "spacefluid"
    shutil.rmtree(sources)
    assert_pyright_sees_our_types(program.with_name("python"), home)

    run(program, "demo", "--out", "demo", cwd=home)
    assert "The promise holds" in run(program.with_name("python"), "-m", "spacefluid", "check", "demo", cwd=home)

    write_devices(home / "devices.csv", ids(12))
    write_readings(home / "readings.csv", waves(ids(12), range(5)))
    flags = "--devices devices.csv --tick 1m --tolerance 5 --out out"
    run(program, "replay", "readings.csv", *flags.split(), cwd=home)
    assert len(rows(home / "out", "assignments")) == 60

    with socket.create_server(("127.0.0.1", 0)) as held:
        flags = f"--brokers 127.0.0.1:{held.getsockname()[1]} --topic readings --client confluent"
        refused = subprocess.run([program, "follow", *flags.split()], capture_output=True, text=True)
    assert refused.returncode == 2
    assert "pip install confluent-kafka" in refused.stderr


def test_a_git_url_installs_every_file(sources, home):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Release"]):
        run(*git, *arguments, cwd=sources)
    programs = install(home, *PINS, f"git+{sources.as_uri()}")
    (site,) = programs.parent.glob("lib/*/site-packages")
    assert {str(file.relative_to(site)) for file in site.glob("spacefluid/**/*") if file.is_file()} == source_files()
    assert run(programs / "spacefluid", "--version", cwd=home).startswith("spacefluid ")


def test_make_installs_the_checkout_for_editors_and_keeps_up_with_new_files(sources, home):
    shutil.copy(ROOT / "Makefile", sources)
    shutil.copytree(ROOT / "scripts", sources / "scripts")
    # An environment that has uv already spares the slowest step.
    run(*UV, "venv", "--python", sys.executable, ".venv", cwd=sources)
    (sources / ".venv/bin/uv").symlink_to(Path(sys.executable).with_name("uv"))
    make, python = ["make", ".venv/.has-outlines"], sources / ".venv/bin/python"
    run(*make, cwd=sources)
    assert_pyright_sees_our_types(python, home)
    assert "Installing" not in run(*make, cwd=sources)

    (linked,) = sources.glob("build/*/spacefluid/sampler")
    (kernel := linked / "__pycache__" / "kernel.nbi").parent.mkdir()
    kernel.touch()
    (sources / "sql/fresh").mkdir()
    (sources / "sql/fresh/__init__.py").write_text("print('added')")
    run(*make, cwd=sources)
    (sources / "sql/fresh/__init__.py").write_text("print('edited')")
    assert run(python, "-c", "import spacefluid.sql.fresh", cwd=home) == "edited\n"
    assert kernel.exists()


def test_setup_py_refuses_a_python_that_is_too_new(monkeypatch):
    monkeypatch.setattr(sys, "version_info", (3, 13, 0))
    with pytest.raises(SystemExit, match=r"needs Python 3\.11 or 3\.12"):
        runpy.run_path(str(ROOT / "setup.py"))


def test_pip_on_a_real_newer_python_says_what_to_do(sources, home):
    found = attempt(*UV[:-1], "python", "find", "--no-project", "--system", ">=3.13", cwd=home).stdout.split()
    if not (pythons := found or sorted(Path.home().glob(".pyenv/versions/3.1[3-9].*/bin/python"))):
        pytest.skip("this machine has no Python 3.13 or later")
    run(*UV, "venv", "--seed", "--python", pythons[0], "venv", cwd=home)
    refused = attempt(home / "venv/bin/pip", "install", sources, cwd=home)
    assert refused.returncode == 1
    assert "spacefluid needs Python 3.11 or 3.12" in refused.stderr
    assert "bytewax==" not in refused.stderr


@pytest.mark.parametrize("is_there", [True, False], ids=["found", "fetched"])
def test_uv_provides_a_python_where_the_machine_s_is_too_new(tmp_path, is_there):
    """uv is stood in for, since the real one would download from outside."""
    for name in "python3", "python3.12", "python3.11", "python":
        (tmp_path / name).write_text("#!/bin/sh\nexit 1\n")
    has_it = "true" if is_there else f"[ -e {tmp_path}/fetched ]"
    answers = f'"python install "*3.12) touch {tmp_path}/fetched;; "python find "*3.12) {has_it} && echo /provided'
    (tmp_path / "uv").write_text(f'#!/bin/sh\ncase "$*" in {answers};; esac\n')
    for file in tmp_path.iterdir():
        file.chmod(0o755)
    command, path = ["sh", "scripts/install.sh", "--find-python"], f"{tmp_path}:/usr/bin:/bin"
    assert subprocess.check_output(command, cwd=ROOT, env={"PATH": path}, text=True) == "/provided\n"
    assert (tmp_path / "fetched").exists() != is_there
