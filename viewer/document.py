"""Puts the page's files and Leaflet into one HTML document.

Users' text never enters the markup: it travels as JSON (in base64, when embedded), and the page sets it as text
nodes. The content security policy admits only these very scripts, and no request that leaves the page's origin,
except for the images of a basemap that the user asked for.
"""

import base64
import gzip
import hashlib
import posixpath
import re
from importlib.resources import files
from string import Template
from urllib.parse import quote

from .basemap import Basemap

_PAGE = files("spacefluid.viewer") / "page"
_LEAFLET = files("xstatic.pkg.leaflet") / "data"
_STYLES = ("style.css", "map.css", "time.css", "phone.css")
_IMPORT = re.compile(r'^import \{[^}]*\} from "([\w./-]+\.js)";\n', re.MULTILINE)


def build_document(embedded: dict[str, bytes] | None, basemap: Basemap | None = None) -> bytes:
    """`embedded` has the JSON of each signal. With none, the page asks the server that it came from."""
    leaflet = re.sub(r"//# sourceMappingURL=.*", "", (_LEAFLET / "leaflet.js").read_text("utf-8"))
    ours = "".join(_modules("main.js", {}).values())
    styles = [_LEAFLET / "leaflet.css", *(_PAGE / "styles" / name for name in _STYLES)]
    scripts = [f"<script>{leaflet}</script>", f'<script type="module">{ours}</script>']
    for place, (signal, content) in enumerate((embedded or {}).items()):
        packed = base64.b64encode(gzip.compress(content, compresslevel=6, mtime=0)).decode()
        attributes = f'type="text/plain" id="embedded{place or ""}" data-signal="{_quoted(signal)}"'
        scripts.insert(place, f"<script {attributes}>{packed}</script>")
    if basemap:
        described = f'data-template="{_quoted(basemap.template)}" data-attribution="{_quoted(basemap.attribution)}"'
        scripts.insert(0, f'<script type="text/plain" id="basemap" {described}></script>')
    images = f"data: {basemap.origin}" if basemap else "data:"
    policy = (
        f"default-src 'none'; script-src {_hash(leaflet)} {_hash(ours)}; style-src 'unsafe-inline'; "
        f"img-src {images}; base-uri 'none'; form-action 'none'; connect-src '{'self' if embedded is None else 'none'}'"
    )
    style = "<style>" + "".join(file.read_text("utf-8") for file in styles) + "</style>"
    template = Template((_PAGE / "index.html").read_text("utf-8"))
    return template.substitute(policy=policy, style=style, scripts="\n".join(scripts)).encode()


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """Each module after those that it imports. They end up in one scope, so top-level names must be unique."""
    if name not in found:
        source = (_PAGE / name).read_text("utf-8")
        for imported in _IMPORT.findall(source):
            _modules(posixpath.normpath(posixpath.join(posixpath.dirname(name), imported)), found)
        found[name] = _IMPORT.sub("", source)
    return found


def _quoted(text: str) -> str:
    return quote(text, "", errors="replace")


def _hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
