"""Turns a function from arguments to a page into a public route."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from types import GenericAlias
from typing import Annotated, Any, Literal, get_args, get_type_hints
from urllib.parse import quote, urlencode, urlsplit, urlunsplit

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field, create_model

from .arguments import Arguments
from .formats import MEDIA_TYPES, encode
from .pages import Page
from .reader import Refusal
from .sources import Sources

_REFUSALS = {
    400: "An argument is wrong.",
    401: "The server has --token-file, and the token is missing or wrong.",
    404: "A device is unknown.",
    503: "The query passed a limit of time or memory, or the folder cannot be read or has no history yet.",
}


class Problem(BaseModel):
    detail: str = Field(description="The cause, as a sentence.")


class Feature(BaseModel):
    type: Literal["Feature"]
    properties: dict[str, Any] = Field(description="The row, as in JSON.")
    geometry: dict[str, Any] | None


class FeatureCollection(BaseModel):
    type: Literal["FeatureCollection"]
    features: list[Feature]
    next: str | None


@dataclass(frozen=True)
class Route:
    path: str
    description: str
    arguments: type[Arguments]
    # The kinds of row that it may give, and the one that it gives for these arguments.
    rows: tuple[type[BaseModel], ...]
    row_for: Callable[[Any], type[BaseModel]]
    page: Callable[[Sources, Any], Page]


def route(
    path: str, *rows: type[BaseModel], row_for: Callable[[Any], type[BaseModel]] | None = None, heavy: bool = False
) -> Callable[[Callable[..., Page]], Route]:
    """For `function(reader, asked)`, where the annotation of `asked` is the model of its arguments.

    The page needs a column for each field of the row. A `heavy` route may read all history.
    """

    def made(function: Callable[..., Page]) -> Route:
        def page(sources: Sources, asked: Arguments) -> Page:
            question = path, repr(asked.model_dump(exclude={"format"}, warnings=False)), asked.format == "geojson"
            return sources.one(asked.signal).page(question, lambda reader: function(reader, asked), heavy=heavy)

        arguments = get_type_hints(function)["asked"]
        return Route(path, inspect.getdoc(function) or "", arguments, rows, row_for or (lambda _: rows[0]), page)

    return made


def add_route(router: APIRouter, route: Route, sources: Sources) -> None:
    def answer(request: Request, asked: Annotated[route.arguments, Query()]) -> Response:  # pyright: ignore
        _refuse_repeats(request, route.arguments)
        page = route.page(sources, asked)
        return _response(request, page, list(route.row_for(asked).model_fields), asked.format)

    name = route.path.strip("/")
    rows: Any = route.rows[0]
    for other in route.rows[1:]:
        rows |= other
    next_field = Field(description="The URL of the next page, or null on the last.")
    listed: Any = GenericAlias(list, rows)
    model = create_model(f"{name.title()}Page", rows=(listed, ...), next=(str | None, next_field))
    content: dict[str, Any] = {MEDIA_TYPES["csv"]: {"schema": {"type": "string"}}}
    if "geojson" in get_args(route.arguments.model_fields["format"].annotation):
        content[MEDIA_TYPES["geojson"]] = {"schema": {"$ref": "#/components/schemas/FeatureCollection"}}
    responses: dict[int | str, dict[str, Any]] = {
        200: {"description": "A page of rows. The header Link has the next page's URL too.", "content": content},
        304: {"description": "The answer still has the ETag of If-None-Match."},
        **{status: {"description": cause, "model": Problem} for status, cause in _REFUSALS.items()},
    }
    summary, _, description = route.description.partition("\n\n")
    router.get(
        route.path,
        operation_id=name,
        summary=summary,
        description=description,
        response_model=model,
        responses=responses,
    )(answer)


def _refuse_repeats(request: Request, arguments: type[Arguments]) -> None:
    for name, field in arguments.model_fields.items():
        if len(request.query_params.getlist(field.alias or name)) > 1 and field.annotation != list[str]:
            raise Refusal(400, f"{field.alias or name} is given twice.")


def _response(request: Request, page: Page, names: list[str], kind: str) -> Response:
    next_url = None if page.next is None else _url_with(request, page.next)
    body = encode(page, names, kind, next_url)
    # Ageing may round even a past tick's values, so the tag is made of the answer, and a cache must always ask.
    headers = {"ETag": f'"{hashlib.blake2b(body, digest_size=16).hexdigest()}"', "Cache-Control": "private, no-cache"}
    if next_url:
        headers["Link"] = f'<{next_url}>; rel="next"'
    known = {tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(",")}
    if known & {headers["ETag"], "*"}:
        return Response(None, 304, headers)
    return Response(body, 200, headers, MEDIA_TYPES[kind])


def _url_with(request: Request, changes: dict[str, str]) -> str:
    """As the client wrote it, which a proxy tells us."""

    def forwarded(name: str, default: str) -> str:
        return quote(request.headers.get(f"x-forwarded-{name}", default).split(",")[0].strip(), "/:[]")

    ours = urlsplit(str(request.base_url))
    query = [*((name, value) for name, value in request.query_params.multi_items() if name not in changes)]
    path = forwarded("prefix", "").rstrip("/") + request.scope["path"]
    query = urlencode([*query, *changes.items()], safe=":,")
    return urlunsplit((forwarded("proto", ours.scheme), forwarded("host", ours.netloc), path, query, ""))
