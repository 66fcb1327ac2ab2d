"""A client of Confluent's schema registry API, which Apicurio, Karapace and Redpanda speak too."""

import base64
import http.client
import json
import logging
import math
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

from ..schemas.broker import RegistrySettings
from ..schemas.errors import InputError, SpacefluidError
from .tls import tls_context

# A zero, and the schema's id in four bytes.
HEADER_BYTES = 5

_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"
_CALL_SECONDS = 5
_LARGEST_ANSWER = 16 << 20
_MOST_REFERENCES = 200
# A registry that has just come back may still be loading its schemas.
_SECONDS_TO_RECOVER = 60
_SECONDS_BETWEEN_REMINDERS = 60
_LONGEST_BACKOFF = 5

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)


class RegistryUnavailable(SpacefluidError):
    """A retry may cure it."""


class Registered(NamedTuple):
    kind: str
    text: str
    # The schemas that it refers to, by the names under which it does. Each comes after those that it needs.
    references: dict[str, str]


class SchemaRegistry:
    def __init__(self, settings: RegistrySettings) -> None:
        self.url = settings.schema_registry
        files = settings.schema_registry_ca, settings.schema_registry_cert, settings.schema_registry_key
        context = tls_context("--schema-registry", *files, settings.schema_registry_key_password)
        self._opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))
        self._login = None
        if password := settings.schema_registry_password:
            pair = f"{settings.schema_registry_username}:{password.get_secret_value()}"
            self._login = f"Basic {base64.b64encode(pair.encode()).decode()}"
        self._down_at = -math.inf

    def schema(self, schema_id: int) -> Registered | None:
        """None only if the registry is well, and has no such schema."""
        found = self._ask(f"/schemas/ids/{schema_id}")
        if found is None:
            if (subjects := self._ask("/subjects")) is None:
                raise self._no_registry()
            if not subjects or time.monotonic() - self._down_at < _SECONDS_TO_RECOVER:
                raise RegistryUnavailable(f"The schema registry at {self.url} does not have schema {schema_id} yet.")
            return None
        try:
            references: dict[str, str] = {}
            self._gather(found, references, set())
            return Registered(found.get("schemaType") or "AVRO", found["schema"], references)
        except (KeyError, TypeError, AttributeError):
            raise self._no_registry() from None

    def register(self, subject: str, avro_schema: str) -> int:
        """One that is there already is looked up, so that the right to read is enough."""
        path, body = f"/subjects/{quote(subject, safe='')}", {"schema": avro_schema}
        found = self._ask(path, body) or self._ask(f"{path}/versions", body)
        if not isinstance(found, dict) or not isinstance(found.get("id"), int):
            raise self._no_registry()
        return found["id"]

    def _gather(self, schema: Any, references: dict[str, str], begun: set[str]) -> None:
        for reference in schema.get("references") or ():
            if (name := reference["name"]) not in begun and len(begun) < _MOST_REFERENCES:
                begun.add(name)
                subject = quote(reference["subject"], safe="")
                found = self._ask(f"/subjects/{subject}/versions/{int(reference['version'])}?deleted=true")
                if found is None:
                    raise RegistryUnavailable(f"The schema registry at {self.url} lacks the referenced {name!r}.")
                self._gather(found, references, begun)
                references[name] = found["schema"]

    def _ask(self, path: str, body: dict[str, str] | None = None) -> Any:
        """None if there is no such thing."""
        headers = {"Accept": f"{_MEDIA_TYPE}, application/json"} | ({"Content-Type": _MEDIA_TYPE} if body else {})
        request = urllib.request.Request(f"{self.url}{path}", json.dumps(body).encode() if body else None, headers)
        if self._login:
            request.add_unredirected_header("Authorization", self._login)
        try:
            with self._opener.open(request, timeout=_CALL_SECONDS) as response:
                return json.loads(response.read(_LARGEST_ANSWER))
        except urllib.error.HTTPError as error:
            with error:
                if error.code == http.HTTPStatus.NOT_FOUND:
                    return None
                raise self._refusal(error) from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error) if isinstance(error, urllib.error.URLError) else error
            if isinstance(cause, ssl.SSLError) and "certificate" in str(cause).lower():
                raise SpacefluidError(
                    f"TLS with the schema registry at {self.url} failed ({cause.reason}); check --schema-registry-ca, "
                    "and --schema-registry-cert if it wants a client certificate."
                ) from None
            raise self._down(repr(cause) if isinstance(cause, http.client.HTTPException) else str(cause)) from None
        except ValueError:
            raise self._no_registry() from None

    def _refusal(self, error: urllib.error.HTTPError) -> SpacefluidError:
        if error.code >= 500 or error.code in (408, 429):
            return self._down(f"HTTP {error.code}")
        advice = {
            401: "check --schema-registry-username and --schema-registry-password",
            403: "this user lacks the right",
            409: "the subject has a schema with which ours is not compatible, so name another --samples-topic",
        }.get(error.code, "check --schema-registry")
        return SpacefluidError(f"The schema registry at {self.url} refused us with HTTP {error.code}; {advice}.")

    def _down(self, cause: str) -> RegistryUnavailable:
        self._down_at = time.monotonic()
        return RegistryUnavailable(f"The schema registry at {self.url} does not answer ({cause[:200]}).")

    def _no_registry(self) -> SpacefluidError:
        return InputError(
            f"--schema-registry is {self.url}, but that does not answer as a schema registry does. "
            "Apicurio's URL ends in /apis/ccompat/v7, or v6."
        )


def patiently(attempt: Callable[[], _Result]) -> _Result:
    """Waits for as long as the registry is away, and says so."""
    pause, warned_at = 0.1, None
    while True:
        try:
            result = attempt()
        except RegistryUnavailable as error:
            if warned_at is None or time.monotonic() - warned_at > _SECONDS_BETWEEN_REMINDERS:
                _log.warning("%s Waiting for it; no reading is lost.", error)
                warned_at = time.monotonic()
            time.sleep(pause := min(2 * pause, _LONGEST_BACKOFF))
        else:
            if warned_at is not None:
                _log.info("The schema registry answers again.")
            return result


def is_framed(value: bytes | None) -> bool:
    """Whether it starts as Confluent's wire format does."""
    return value is not None and len(value) > HEADER_BYTES and value[0] == 0


@cache
def has_extra() -> bool:
    return all(map(find_spec, ("fastavro", "pyruhvro", "ptars", "grpc_tools")))


def require_extra(flag: str) -> None:
    if not has_extra():
        raise InputError(f"{flag} needs libraries that are not installed: pip install 'spacefluid[registry]'.")
