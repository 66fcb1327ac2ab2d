import os
import re
import subprocess
from pathlib import Path

TUTORIAL = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text()


def test_the_commands_print_what_the_page_shows(spacefluid, broker, topic, tmp_path):
    """A block of text shows lines that the block of commands before it prints, in their order."""
    env = os.environ | {"PATH": f"{Path(spacefluid.program).parent}{os.pathsep}{os.environ['PATH']}"}
    printed, compared = "", 0
    for language, block in re.findall(r"^```(sh|text)\n(.*?)^```", TUTORIAL, re.DOTALL | re.MULTILINE):
        if language == "sh":
            script = block.replace("127.0.0.1:9092", broker.address).replace("--topic air", f"--topic {topic}")
            done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True)
            assert done.returncode == 0, script + done.stderr
            printed = done.stdout
        else:
            lines = iter(printed.splitlines())
            assert all(any(line.startswith(shown) for line in lines) for shown in block.splitlines()), printed
            compared += 1
    assert compared == TUTORIAL.count("```text") > 0
    assert (tmp_path / "map.html").exists()
