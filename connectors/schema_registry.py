"""A client of Confluent's schema registry API, which Apicurio, Karapace and Redpanda speak too."""

import base64
import http.client
import json
import logging
import math
import re
import ssl
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any, Literal, NamedTuple, TypeVar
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


class _Forbidden(SpacefluidError):
    pass


class SchemaId(NamedTuple):
    # Confluent has the first two kinds, and Apicurio the others.
    kind: Literal["id", "guid", "globalId", "contentId"]
    number: int

    def __str__(self) -> str:
        if self.kind == "guid":
            return str(uuid.UUID(int=self.number))
        return str(self.number) if self.kind == "id" else f"{self.number} (Apicurio's {self.kind})"


class Registered(NamedTuple):
    kind: str
    text: str
    # The schemas that it refers to, by the names under which it does. Each comes after those that it needs.
    references: dict[str, str]


class SchemaRegistry:
    def __init__(self, settings: RegistrySettings) -> None:
        self.url = settings.schema_registry
        server, is_apicurio, _ = (self.url or "").rpartition("/apis/ccompat/")
        self.apicurio = f"{server}/apis/registry/v2" if is_apicurio else None
        self._topic = getattr(settings, "topic", None)
        self._subject = settings.schema_subject or f"{self._topic}-value"
        files = settings.schema_registry_ca, settings.schema_registry_cert, settings.schema_registry_key
        context = tls_context("--schema-registry", *files, settings.schema_registry_key_password)
        self._opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))
        self._login = None
        if password := settings.schema_registry_password:
            pair = f"{settings.schema_registry_username}:{password.get_secret_value()}"
            self._login = f"Basic {base64.b64encode(pair.encode()).decode()}"
        self._or_hides_it = ", or this user may not read it" if self._login else ""
        self._down_at = -math.inf

    def schema(self, schema_id: SchemaId) -> Registered | None:
        """None only if the registry is well, would show us such a schema, and has none."""
        # Ids are signed, and a registry answers a greater one with an error.
        if schema_id.number >= 2 ** {"id": 31, "guid": 128}.get(schema_id.kind, 63):
            return None
        try:
            look_up = self._by_confluent_id if schema_id.kind in ("id", "guid") else self._by_apicurio_id
            if found := look_up(schema_id):
                return found
            self._doubt_absence(schema_id)
        except (LookupError, TypeError, AttributeError):
            raise self._no_registry() from None
        return None

    def register(self, subject: str, avro_schema: str) -> int:
        """One that is there already is looked up, so that the right to read is enough."""
        path, body = f"/subjects/{_quoted(subject)}", {"schema": avro_schema}
        found = self._ask(path, body) or self._ask(f"{path}/versions", body)
        if not isinstance(found, dict) or not isinstance(found.get("id"), int):
            raise self._no_registry()
        return found["id"]

    def _by_confluent_id(self, schema_id: SchemaId) -> Registered | None:
        # Each context of a registry numbers its schemas by itself, and the subject says which context is meant.
        path, query = f"/schemas/{schema_id.kind}s/{schema_id}", f"?subject={_quoted(self._subject)}"
        found = self._ask(path + query)
        if found is None and not _context_of(self._subject):
            # Under another naming strategy, the schema has another subject.
            found = self._ask(path)
        if found is None:
            return None
        subject = found.get("subject")
        if found.get("references") and not subject and schema_id.kind == "id":
            with suppress(_Forbidden):
                subject = next((one["subject"] for one in self._ask(f"{path}/versions{query}") or ()), None)

        def fetch(reference: Any) -> Any:
            """A subject that names no context lies in that of the schema which refers to it."""
            name = reference["subject"]
            name = name if _context_of(name) else reference["context"] + name
            inner = self._ask(f"/subjects/{_quoted(name)}/versions/{int(reference['version'])}?deleted=true")
            return inner and (inner["schema"], listed(inner, name))

        def listed(schema: Any, subject: str) -> list[Any]:
            return [one | {"context": _context_of(subject)} for one in schema.get("references") or ()]

        references = self._gather(listed(found, subject or self._subject), fetch, set())
        return Registered(found.get("schemaType") or "AVRO", found["schema"], references)

    def _by_apicurio_id(self, schema_id: SchemaId) -> Registered | None:
        """Through Apicurio's own API, since Confluent's knows only one of its two kinds of id."""

        def fetch(path: str) -> Any:
            if (text := self._request(f"{self.apicurio}{path}")) is not None:
                return text.decode(errors="replace"), self._ask(f"{path}/references", root=self.apicurio) or ()

        def referenced(reference: Any) -> Any:
            names = reference.get("groupId") or "default", reference["artifactId"], str(reference["version"])
            return fetch("/groups/{}/artifacts/{}/versions/{}".format(*map(_quoted, names)))

        if not self.apicurio or not (found := fetch(f"/ids/{schema_id.kind}s/{schema_id.number}")):
            return None
        owners = self._ask(f"/search/artifacts?limit=1&{schema_id.kind}={schema_id.number}", root=self.apicurio)
        if not owners["artifacts"]:
            # Content can outlast its artifact, which alone knows the type.
            return None
        return Registered(owners["artifacts"][0]["type"], found[0], self._gather(found[1], referenced, set()))

    def _gather(self, listed: Any, fetch: Callable[[Any], Any], begun: set[str]) -> dict[str, str]:
        """`fetch` gives a reference's text and its own references, or None."""
        references: dict[str, str] = {}
        for reference in listed:
            if (name := reference["name"]) not in begun and len(begun) < _MOST_REFERENCES:
                begun.add(name)
                if not (found := fetch(reference)):
                    raise RegistryUnavailable(
                        f"The schema registry at {self.url} lacks the referenced {name!r}{self._or_hides_it}."
                    )
                references |= self._gather(found[1], fetch, begun) | {name: found[0]}
        return references

    def _doubt_absence(self, schema_id: SchemaId) -> None:
        """Raises unless the answer that there is no such schema can be believed."""
        if (subjects := self._ask("/subjects")) is None:
            raise self._no_registry()
        if not subjects or time.monotonic() - self._down_at < _SECONDS_TO_RECOVER:
            raise RegistryUnavailable(
                f"The schema registry at {self.url} does not have schema {schema_id} yet{self._or_hides_it}."
            )
        # Karapace gives that answer for a schema that the user may not read, and lists only what the user may.
        own = self._subject.removeprefix(_context_of(self._subject))
        names = (name.removeprefix(_context_of(name)) for name in subjects)
        if self._login and not any(name == own or name.startswith(f"{self._topic}-") for name in names):
            raise SpacefluidError(
                f"The schema registry at {self.url} shows this user neither schema {schema_id} nor the subject "
                f"{self._subject}. No reading is lost; grant the right to read that, or give --schema-subject."
            )

    def _ask(self, path: str, body: dict[str, str] | None = None, root: str | None = None) -> Any:
        answer = self._request(f"{root or self.url}{path}", body)
        try:
            return None if answer is None else json.loads(answer)
        except ValueError:
            raise self._no_registry() from None

    def _request(self, url: str, body: dict[str, str] | None = None) -> bytes | None:
        """None if there is no such thing."""
        headers = {"Accept": f"{_MEDIA_TYPE}, application/json, */*;q=0.1"}
        headers |= {"Content-Type": _MEDIA_TYPE} if body else {}
        request = urllib.request.Request(url, json.dumps(body).encode() if body else None, headers)
        if self._login:
            request.add_unredirected_header("Authorization", self._login)
        try:
            with self._opener.open(request, timeout=_CALL_SECONDS) as response:
                return response.read(_LARGEST_ANSWER)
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
        kind = _Forbidden if error.code == 403 else SpacefluidError
        return kind(f"The schema registry at {self.url} refused us with HTTP {error.code}; {advice}.")

    def _down(self, cause: str) -> RegistryUnavailable:
        self._down_at = time.monotonic()
        return RegistryUnavailable(f"The schema registry at {self.url} does not answer ({cause[:200]}).")

    def _no_registry(self) -> SpacefluidError:
        return InputError(
            f"--schema-registry is {self.url}, but that does not answer as a schema registry does. "
            "Apicurio's URL ends in /apis/ccompat/v7, or v6."
        )


def _quoted(name: str) -> str:
    return quote(name, safe="")


def _context_of(subject: str) -> str:
    """Such as :.north: of :.north:readings-value."""
    return found[0] if (found := re.match(r":\.[^:]*:", subject)) else ""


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
