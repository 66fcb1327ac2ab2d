"""Access tokens for SASL OAUTHBEARER, by OAuth's client credentials grant (RFC 6749, section 4.4)."""

import json
import logging
import math
import re
import threading
import time
from base64 import b64encode, urlsafe_b64decode
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import HTTPRedirectHandler, HTTPSHandler, ProxyHandler, Request, build_opener

from ...schemas.broker import ClientSettings
from ...schemas.errors import SpacefluidError
from ..tls import tls_context
from .consumer import CALL_SECONDS
from .errors import BrokerUnavailable

# Both libraries log in again after four fifths of a token's life or more, and must find a new one by then.
_RENEW_AFTER = 0.75
_ASSUMED_LIFE_SECONDS = 300
_RETRY_SECONDS = 1
# For this long, a login that the broker refuses is put down to a failed renewal.
_AFTERMATH_SECONDS = 30
_LARGEST_ANSWER = 1 << 20
_BEARER_TOKEN = re.compile(r"[\w.~+/-]+=*", re.ASCII)

_log = logging.getLogger(__name__)


class Token(NamedTuple):
    text: str
    # Unix times.
    renew_at: float
    expires_at: float


class _NoRedirects(HTTPRedirectHandler):
    """The secret goes to the address that was given, and no other."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Tokens:
    """One token serves all the connections of a process."""

    def __init__(
        self, settings: ClientSettings, scrubbed: Callable[[str], str], clock: Callable[[], float] = time.time
    ) -> None:
        self._settings, self._scrubbed, self._clock = settings, scrubbed, clock
        self._url = settings.oauth_token_url or ""
        # A proxy would see the secret of a request that is not encrypted.
        proxies = ProxyHandler(None if self._url.startswith("https:") else {})
        tls = tls_context("--oauth", settings.oauth_ca, None, None, None)
        self._opener = build_opener(_NoRedirects, proxies, HTTPSHandler(context=tls))
        self._lock = threading.Lock()
        self._token = Token("", -math.inf, -math.inf)
        self._failure: SpacefluidError | None = None
        self._failed_at = -math.inf

    def current(self) -> Token:
        """If a renewal fails, the old token serves for as long as it lasts."""
        with self._lock:
            if self._clock() >= max(self._token.renew_at, self._failed_at + _RETRY_SECONDS):
                try:
                    self._token = self._fetch()
                except SpacefluidError as error:
                    if self._clock() < self._token.expires_at and not self.recent_failure():
                        _log.warning("The token could not be renewed yet. %s", error)
                    self._failure, self._failed_at = error, self._clock()
            if self._failure and self._clock() >= self._token.expires_at:
                raise type(self._failure)(*self._failure.args)
            return self._token

    def recent_failure(self) -> SpacefluidError | None:
        return self._failure if self._clock() - self._failed_at < _AFTERMATH_SECONDS else None

    def _fetch(self) -> Token:
        asked_at, answer = self._clock(), self._ask()
        text = answer.get("access_token")
        if not isinstance(text, str) or not _BEARER_TOKEN.fullmatch(text):
            raise SpacefluidError(f"The answer of {self._url} holds no access token; check --oauth-token-url.")
        life = _life(answer.get("expires_in"), text, asked_at)
        return Token(text, asked_at + _RENEW_AFTER * life, asked_at + life)

    def _ask(self) -> dict[str, Any]:
        settings = self._settings
        secret = settings.sasl_password.get_secret_value() if settings.sasl_password else ""
        login = b64encode(f"{quote_plus(settings.sasl_username or '')}:{quote_plus(secret)}".encode()).decode()
        form = {"grant_type": "client_credentials", "scope": settings.oauth_scope, "audience": settings.oauth_audience}
        body = urlencode({key: value for key, value in form.items() if value}).encode()
        request = Request(self._url, body, {"Authorization": f"Basic {login}", "Accept": "application/json"})
        try:
            with self._opener.open(request, timeout=CALL_SECONDS) as response:
                return _object(response.read(_LARGEST_ANSWER))
        except HTTPError as error:
            with error:
                raise self._refusal(error) from None
        except (OSError, HTTPException) as error:
            cause = self._scrubbed(str(getattr(error, "reason", None) or error))
            if "certificate" in cause.lower():
                raise SpacefluidError(
                    f"TLS with the token server {self._url} failed ({cause}); check --oauth-ca."
                ) from None
            raise BrokerUnavailable(f"The token server {self._url} does not answer ({cause}).") from None

    def _refusal(self, error: HTTPError) -> SpacefluidError:
        if error.code >= HTTPStatus.INTERNAL_SERVER_ERROR or error.code == HTTPStatus.TOO_MANY_REQUESTS:
            return BrokerUnavailable(f"The token server {self._url} gives no token for now (status {error.code}).")
        said: dict[str, Any] = {}
        with suppress(OSError, HTTPException):
            said = _object(error.read(_LARGEST_ANSWER))
        cause = ": ".join(str(said[key]) for key in ("error", "error_description") if said.get(key))
        return SpacefluidError(
            f"The token server {self._url} refused {self._settings.sasl_username} "
            f"({self._scrubbed(cause) or f'status {error.code}'}); check --oauth-token-url, --oauth-scope, and the "
            "client's id and secret in --sasl-username and --sasl-password."
        )


def _object(text: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(text), dict):
            return parsed
    return {}


def _life(expires_in: Any, token: str, now: float) -> float:
    """In seconds. A server need not say, and one that hands out a stored token again may say too much."""
    lives: list[float] = []
    with suppress(TypeError, ValueError):
        lives.append(float(expires_in))
    with suppress(TypeError, ValueError, LookupError):
        lives.append(_object(urlsafe_b64decode(token.split(".")[1] + "=="))["exp"] - now)
    return min((life for life in lives if 0 < life < math.inf), default=_ASSUMED_LIFE_SECONDS)
