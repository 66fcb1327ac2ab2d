"""Makes the README's picture: runs the demo and photographs its map. Needs the `dev` extra and Chromium.

python -m scripts.readme_picture
"""

import subprocess
import tempfile
from pathlib import Path

from .browser import PROGRAM, open_chromium, settle

_PICTURE = Path(__file__).parents[1] / "docs" / "images" / "demo.png"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, open_chromium() as browser:
        out = Path(scratch) / "demo"
        subprocess.run([PROGRAM, "demo", "--out", out], check=True)
        page = browser.new_page(viewport={"width": 1240, "height": 740}, device_scale_factor=1.5)
        page.goto((out / "map.html").as_uri())
        settle(page)
        page.fill("#slider", str(int(page.get_attribute("#slider", "max") or 0) * 2 // 3))
        page.locator("#slider").blur()
        settle(page)
        page.screenshot(path=_PICTURE)
    print(f"Wrote {_PICTURE}")


if __name__ == "__main__":
    main()
