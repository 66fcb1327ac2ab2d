import re
import runpy
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text()
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FOLDERS = "benchmarks|cli|connectors|deploy|docs|field|flows|lab|sampler|schemas|scripts|sql|tests|viewer"
SOURCE_PATH = re.compile(rf"(?<![\w./-])(?:{FOLDERS})/[\w./*-]*(?<!\.)")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def test_the_settings_page_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "settings_page.py"))
    assert script["PAGE"].read_text() == script["page"](), "run scripts/settings_page.py"


def missing_paths(text):
    """A path counts from the repository's root or, as the target of a link, from docs/."""
    return [path for path in SOURCE_PATH.findall(text) if not any([*ROOT.glob(path), *ROOT.glob(f"docs/{path}")])]


def test_a_path_that_has_moved_is_noticed():
    text = "See `flows/telling.py`, flows/names.py. Run `pytest tests/gone -k x` on `connectors/kafka/python_*.py`."
    assert missing_paths(text) == ["flows/telling.py", "tests/gone", "connectors/kafka/python_*.py"]


@every_page
def test_source_paths_exist(page):
    assert missing_paths(page.read_text()) == []


@every_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_s_commands_run(spacefluid, broker, topic, tmp_path):
    for line in re.findall(
        r"^spacefluid (.*)", "".join(re.findall(r"```sh\n(.*?)```", README, re.DOTALL)), re.MULTILINE
    ):
        line = line.replace("127.0.0.1:9092", broker.address).replace("--topic readings", f"--topic {topic}")
        spacefluid(*shlex.split(line, comments=True), cwd=tmp_path)
    replayed, streamed = (
        spacefluid("sql", tmp_path / name, "FROM samples ORDER BY ALL", "--format", "csv").stdout
        for name in ("history", "live")
    )
    assert replayed == streamed
    assert len(replayed.splitlines()) > 100
    assert (tmp_path / "map.html").exists()


def test_the_readme_s_python_prints_what_it_says(capsys):
    [code] = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]


def test_the_demo_can_be_run_twice_and_spares_other_histories(spacefluid, tmp_path):
    said = [spacefluid("demo", "--out", tmp_path).stdout for _ in range(2)]
    assert said[0] == said[1]
    assert said[0].split()[-1] == str(tmp_path / "map.html")
    spacefluid("check", tmp_path)
    manifest = tmp_path / "spacefluid.json"
    manifest.write_text(manifest.read_text().replace('"demo"', '"files"'))
    assert spacefluid("demo", "--out", tmp_path, check=False).returncode == 2
