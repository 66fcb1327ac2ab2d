"""Who is answered, and what every answer carries."""

import base64
import hmac
import ipaddress
from collections.abc import Sequence
from email.utils import formatdate
from http import HTTPStatus
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def refusal(path: str, status: int, cause: str) -> Response:
    """JSON under /v1/, and text for the page, which shows it as it is."""
    cause = cause.encode(errors="replace").decode()
    return JSONResponse({"detail": cause}, status) if path.startswith("/v1/") else PlainTextResponse(cause, status)


class Access:
    """With `local_name`, the server is on loopback, and answers only to that and other names of loopback."""

    def __init__(self, app: ASGIApp, local_name: str | None, tokens: Sequence[str]) -> None:
        self._app, self._local_name, self._tokens = app, local_name, [token.encode() for token in tokens]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in (_HEADERS | {"Date": formatdate(usegmt=True)}).items():
                    headers.setdefault(name, value)
            await send(message)

        # uvicorn leaves out the body of an answer to HEAD.
        answer = self._refusal(scope["method"], scope["path"], Headers(scope=scope)) or self._app
        await answer({**scope, "method": "GET"}, receive, send_with_headers)

    def _refusal(self, method: str, path: str, headers: Headers) -> Response | None:
        if not self._tokens and not self._is_meant_for_us(headers.get("host", "")):
            return refusal(path, HTTPStatus.FORBIDDEN, "This server answers only to localhost.")
        if method not in ("GET", "HEAD"):
            status = HTTPStatus.METHOD_NOT_ALLOWED if path.startswith("/v1/") else HTTPStatus.NOT_IMPLEMENTED
            answer = refusal(path, status, "This server answers only GET and HEAD.")
            answer.headers["Allow"] = "GET, HEAD"
            return answer
        if self._tokens and path != "/healthz" and not self._has_token(headers.get("authorization", "")):
            cause = "Send a token of --token-file as `Authorization: Bearer TOKEN`, or in a browser as the password."
            answer = refusal(path, HTTPStatus.UNAUTHORIZED, cause)
            # A browser sends no bearer token for a page, but it asks for a password and then sends that each time.
            for scheme in ("Bearer", "Basic"):
                answer.headers.append("WWW-Authenticate", f'{scheme} realm="spacefluid"')
            return answer
        return None

    def _is_meant_for_us(self, host: str) -> bool:
        """A web page can point its own name at 127.0.0.1 (DNS rebinding), but cannot hide that name."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return self._local_name is None or name in ("localhost", self._local_name.lower()) or is_loopback(name)

    def _has_token(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        try:
            offered = given.strip().encode()
            offered = base64.b64decode(offered).partition(b":")[2] if scheme.lower() == "basic" else offered
        except ValueError:
            return False
        known = [hmac.compare_digest(offered, token) for token in self._tokens]
        return scheme.lower() in ("bearer", "basic") and any(known)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
