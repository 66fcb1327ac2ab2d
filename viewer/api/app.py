"""Puts the routes, the map and the rules of access together."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import HTMLResponse, PlainTextResponse
from pydantic.json_schema import models_json_schema
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from ...schemas.errors import SpacefluidError
from .. import payloads, questions
from ..live import LiveSignals, NotStored
from .access import Access, refusal
from .reader import Refusal
from .routes import ROUTES
from .routing import FeatureCollection, add_route
from .sources import Sources
from .surface import add_surface

_EXPECTED = Refusal, RequestValidationError, HTTPException, NotStored, questions.BadArgument, SpacefluidError, OSError


def build_app(
    sources: Sources,
    live: LiveSignals,
    page: bytes,
    *,
    local_name: str | None,
    tokens: Sequence[str],
    origins: Sequence[str],
) -> ASGIApp:
    app = FastAPI(
        title="spacefluid",
        summary="The values, regions and episodes of a sensor fleet.",
        version=version("spacefluid"),
        openapi_url="/v1/openapi.json",
        # Those pages load their scripts from another site.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    public = APIRouter(prefix="/v1")
    for route in ROUTES:
        add_route(public, route, sources)
    app.include_router(public)
    add_surface(app, sources)
    _add_map(app, live, page)
    for kind in _EXPECTED:
        app.add_exception_handler(kind, _refuse)
    generated = app.openapi
    app.openapi = lambda: app.openapi_schema or _completed(generated(), bool(tokens))
    guarded = Access(app, local_name, tokens)
    if not origins:
        return guarded
    # Outermost, because a browser's preflight has no token.
    return CORSMiddleware(
        guarded, origins, ("GET", "HEAD"), ("Authorization", "If-None-Match"), expose_headers=("ETag", "Link")
    )


def _add_map(app: FastAPI, live: LiveSignals, page: bytes) -> None:
    # These two need no thread, so they answer however many queries wait.
    @app.get("/", include_in_schema=False)
    async def document() -> Response:
        return HTMLResponse(page)

    @app.get("/healthz", include_in_schema=False)
    async def alive() -> Response:
        return PlainTextResponse("ok")

    @app.get("/api/{question}", include_in_schema=False)
    def ask(question: str, request: Request) -> Response:
        answer = questions.answer(live, question, dict(request.query_params))
        return Response(payloads.encode(answer), media_type="application/json; charset=utf-8")


async def _refuse(request: Request, error: Exception) -> Response:
    match error:
        case Refusal():
            status, cause = error.status, str(error)
        case RequestValidationError():
            status, cause = 400, " ".join(map(_explained, error.errors()))
        case questions.BadArgument():
            status, cause = 400, str(error)
        case HTTPException():
            status, cause = error.status_code, "There is no such route; /v1/openapi.json lists them."
        case NotStored():
            status, cause = 404, "The folder does not hold that."
        case _:
            status, cause = 503, str(error)
    return refusal(request.scope["path"], status, cause)


def _explained(error: dict[str, Any]) -> str:
    cause = error["msg"].removeprefix("Value error, ").replace("Input should be", "it must be")
    if len(error["loc"]) < 2:
        return f"{cause}."
    if error["type"] in ("extra_forbidden", "missing"):
        verdict = "is needed" if error["type"] == "missing" else "is not an argument of this route"
        return f"{error['loc'][1]!s:.80} {verdict}."
    return f"{error['loc'][1]} is {error['input']!r:.80}, but {cause}."


def _completed(document: dict[str, Any], has_tokens: bool) -> dict[str, Any]:
    """FastAPI expects a wrong argument to get 422, and an absent one to be null."""
    schemas = document["components"]["schemas"]
    shapes = models_json_schema([(FeatureCollection, "serialization")], ref_template="#/components/schemas/{model}")
    schemas.update(shapes[1]["$defs"])
    for name in ("HTTPValidationError", "ValidationError"):
        schemas.pop(name, None)
    for operation in (path["get"] for path in document["paths"].values()):
        operation["responses"].pop("422", None)
        for schema in (parameter["schema"] for parameter in operation["parameters"]):
            schema.update(schema.pop("anyOf", [{}])[0])
    if has_tokens:
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}]
    return document
