import ast
import tomllib
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LEVELS = {"schemas": 0, "sampler": 1, "connectors": 2, "sql": 2, "flows": 3, "viewer": 4, "lab": 4, "cli": 5}
SOURCES = [file.relative_to(ROOT) for folder in LEVELS for file in (ROOT / folder).rglob("*.py")]


def package_of(file):
    return ".".join(["spacefluid", *file.parent.parts])


def test_imports_point_down():
    for file in SOURCES:
        for node in ast.walk(ast.parse((ROOT / file).read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), package_of(file))
                folder = f"{module}.{node.names[0].name}".split(".")[1]
                assert LEVELS[folder] <= LEVELS[file.parts[0]], f"{file} imports {folder}"


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == set(map(package_of, SOURCES))
