"""Finds a catalog in pyiceberg's own settings, and words its failures."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ...schemas.errors import InputError, SpacefluidError
from ..store.destination import CopyUnavailable

if TYPE_CHECKING:
    from .guard import GuardedCatalog

# Properties of our tables.
FORMAT, HISTORY, SENT, SETTINGS = (f"spacefluid.{name}" for name in ("format-version", "history", "sent", "settings"))
SNAPSHOT = "spacefluid.snapshot"
_SECRET = re.compile("secret|password|token|credential|key|header")


class LakeUnavailable(CopyUnavailable):
    """The catalog or the store has failed."""


class Lake:
    """CATALOG.NAMESPACE. Making one checks the settings, and asks no server."""

    def __init__(self, target: str) -> None:
        self.target = target
        self._name, *namespace = target.split(".")
        self.namespace = tuple(namespace)
        if not namespace or not all(target.split(".")):
            raise InputError(f"{target} does not name a lake; give CATALOG.NAMESPACE, such as lake.air.")
        try:
            from pyiceberg.utils.config import Config
        except ImportError:
            raise InputError(
                "Iceberg needs the extra iceberg, which is not installed: "
                "pip install 'pyiceberg[pyiceberg-core,sql-sqlite]==0.12.*'."
            ) from None
        try:
            settings = Config().get_catalog_config(self._name)
        except Exception:  # The parser's message would quote the file, which may hold keys.
            raise InputError(".pyiceberg.yaml is not valid; see the page on Iceberg for an example.") from None
        if not settings:
            raise InputError(
                f"No Iceberg catalog is named {self._name}; describe it in .pyiceberg.yaml, or set "
                f"PYICEBERG_CATALOG__{self._name.upper()}__URI."
            )
        self._settings: dict[str, Any] = dict(settings)
        self._catalog: GuardedCatalog | None = None

    @property
    def catalog(self) -> "GuardedCatalog":
        from .guard import GuardedCatalog

        self._catalog = self._catalog or GuardedCatalog(self._name, self._settings)
        return self._catalog

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Catalogs and stores raise whatever their drivers do, so there is no list of errors to catch."""
        try:
            yield
        except SpacefluidError:
            raise
        except Exception as error:
            self._catalog = None
            raise LakeUnavailable(f"The lake {self.target} cannot be used: {self._without_secrets(error)}.") from None

    def _without_secrets(self, error: Exception) -> str:
        text = re.sub(r"://[^/\s]*@", "://", str(error))
        for secret in sorted(_secrets(self._settings), key=len, reverse=True):
            text = text.replace(secret, "***")
        return (text.strip().splitlines() or [type(error).__name__])[0][:400].rstrip(".")


def _secrets(settings: dict[str, Any], inside: str = "") -> Iterator[str]:
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _secrets(value, f"{inside}{name}.")
        elif _SECRET.search(f"{inside}{name}"):
            # A credential is ID:SECRET, and a header is SCHEME TOKEN.
            yield from (part for part in re.split("[: ]", str(value)) if len(part) > 3)
