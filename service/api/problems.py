"""Every error as an RFC 9457 problem document that names the field and the cause."""

import logging
import sqlite3
from collections.abc import Iterable, Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from stopewatch.errors import cause_of, field_path

log = logging.getLogger(__name__)
MEDIA_TYPE = "application/problem+json"
_MOST_ERRORS = 20
_MEANINGS = {
    400: "The body cannot be read.",
    401: "A valid bearer token is needed.",
    403: "The token lacks the scope, or the request came from another origin.",
    404: "There is no such thing.",
    408: "The body came too slowly.",
    409: "It conflicts with what is stored.",
    413: "The body is over a limit.",
    415: "The body is not JSON, plain or gzipped.",
    422: "A value is not acceptable. Nothing was stored.",
    429: "Too much is waiting. Try again after `Retry-After` seconds.",
    503: "Not possible now. Try again after `Retry-After` seconds.",
}


class FieldError(BaseModel):
    field: str = Field(examples=["[3].picks[0].time"])
    cause: str


class Problem(BaseModel):
    """An RFC 9457 problem document."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldError] = Field(default_factory=list)


class Refusal(Exception):
    def __init__(self, status: int, cause: str, field: str | None = None) -> None:
        self.status, self.detail = status, f"{field}: {cause}" if field else cause
        self.errors = [FieldError(field=field, cause=cause)] if field else []

    @classmethod
    def invalid(
        cls, errors: Iterable[Mapping[str, Any]], model: type[BaseModel] | None = None, prefix: tuple = ()
    ) -> "Refusal":
        found = [
            FieldError(
                field=field_path((*prefix, *error["loc"]))[:200] or "body", cause=cause_of(error, model)
            )
            for error in list(errors)[:_MOST_ERRORS]
        ]
        refusal = cls(422, found[0].cause, found[0].field)
        refusal.errors = found
        return refusal

    def response(self, headers: Mapping[str, str] | None = None) -> JSONResponse:
        problem = Problem(
            title=HTTPStatus(self.status).phrase, status=self.status, detail=self.detail, errors=self.errors
        )
        advice = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "5"}, 503: {"Retry-After": "5"}}
        return JSONResponse(
            problem.model_dump(), self.status, {**advice.get(self.status, {}), **(headers or {})}, MEDIA_TYPE
        )


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def install(app: FastAPI) -> None:
    @app.exception_handler(Refusal)
    async def refused(request: Request, error: Refusal) -> JSONResponse:
        return error.response()

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> JSONResponse:
        return Refusal(error.status_code, str(error.detail)).response(error.headers)

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(request: Request, error: RequestValidationError) -> JSONResponse:
        return Refusal.invalid({**each, "loc": each["loc"][1:]} for each in error.errors()).response()

    @app.exception_handler(ClientDisconnect)
    async def gone(request: Request, error: ClientDisconnect) -> JSONResponse:
        return Refusal(400, "the body ended early").response()

    @app.exception_handler(sqlite3.OperationalError)
    async def unusable(request: Request, error: sqlite3.OperationalError) -> JSONResponse:
        log.error("the record cannot be used: %s", error)
        return Refusal(503, f"the record cannot be used now ({error}); nothing was stored").response()

    @app.exception_handler(Exception)
    async def broken(request: Request, error: Exception) -> JSONResponse:
        return Refusal(500, "an internal error; the log has its details").response()
