import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LEVELS = {"schemas": 0, "sampler": 1, "connectors": 2, "sql": 2, "flows": 3, "field": 3}
LEVELS |= {"viewer": 4, "lab": 4, "cli": 5}
SOURCES = [file.relative_to(ROOT) for folder in LEVELS for file in (ROOT / folder).rglob("*.py")]


def package_of(file):
    return ".".join(["spacefluid", *file.parent.parts])


def imports_of(file):
    """The files of ours that it imports, late imports too, but not those that only a type checker sees."""
    tree = ast.parse((ROOT / file).read_text())
    tree.body = [
        node for node in tree.body if not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("spacefluid")):
            module = Path(*resolve_name("." * node.level + (node.module or ""), package_of(file)).split(".")[1:])
            for name in node.names:
                places = (module / f"{name.name}.py", module / name.name / "__init__.py", Path(f"{module}.py"))
                yield next((place for place in places if place in SOURCES), module / "__init__.py")


IMPORTS = {file: set(imports_of(file)) for file in SOURCES}


def test_imports_point_down():
    assert sum(map(len, IMPORTS.values())) > len(SOURCES)
    for file, imported in IMPORTS.items():
        for other in imported:
            assert LEVELS[other.parts[0]] <= LEVELS[file.parts[0]], f"{file} imports {other}"


def test_there_is_no_import_circle():
    TopologicalSorter(IMPORTS).prepare()


def test_no_folder_is_crowded():
    sizes = Counter(file.parent for file in SOURCES if file.parent != Path("cli/commands"))
    assert {folder: size for folder, size in sizes.items() if size > 18} == {}


def test_the_folders_of_flows_import_in_no_circle_and_steps_know_nothing_of_how_they_are_run():
    uses = {}
    for file, imported in IMPORTS.items():
        if file.parts[0] == "flows":
            others = {other.parts[1] for other in imported if other.parts[0] == "flows"}
            uses.setdefault(file.parts[1], set()).update(others - {file.parts[1]})
    TopologicalSorter(uses).prepare()
    assert "plan.py" in uses["steps"]
    assert not uses["steps"] & {"runtime", "monitoring", "cluster"}
