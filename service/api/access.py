"""Who may ask: bearer tokens, or with none, only programs on this machine and the service's own pages."""

from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from service.api.context import Service
from service.api.problems import Refusal
from service.bind import is_loopback
from stopewatch.record import tokens
from stopewatch.record.folder import Database
from stopewatch.record.tokens import Scope

_bearer = HTTPBearer(
    auto_error=False, description="Made by `stopewatch token create`. Needed once one exists."
)


def _check_local(request: Request) -> None:
    """A page elsewhere can make a browser send requests here, but cannot forge these two headers."""
    host, origin = request.headers.get("host", ""), request.headers.get("origin")
    try:
        local, own = (
            is_loopback(urlsplit(f"//{host}").hostname),
            origin is None or urlsplit(origin).netloc == host,
        )
    except ValueError:
        local = own = False
    if not local:
        raise Refusal(
            403, "without tokens, the service answers only to localhost or a loopback address", "Host"
        )
    if not own:
        raise Refusal(403, "requests from pages of another origin are refused", "Origin")


def needs(scope: Scope) -> Any:
    """A dependency that checks a scope, and gives the token's name, or None where tokens are not in use."""

    async def check(
        request: Request,
        service: Service,
        given: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
    ) -> str | None:
        db = service.folder.db
        if not (service.exposed or tokens.required(db)):
            _check_local(request)
            return None
        if not (holder := given and tokens.holder(db, given.credentials)):
            raise Refusal(401, "a valid bearer token is needed", "Authorization")
        if scope not in holder[1]:
            raise Refusal(403, f"this token lacks the scope {scope!r}", "Authorization")
        return holder[0]

    return Depends(check)


def still_allowed(request: Request, db: Database) -> bool:
    """For a reply that lasts: whether the access that it was granted has not been withdrawn since."""
    token = request.headers.get("authorization", "").partition(" ")[2].strip()
    return not tokens.required(db) or tokens.holder(db, token) is not None
