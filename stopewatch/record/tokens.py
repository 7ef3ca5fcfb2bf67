"""This module stores bearer tokens and sessions, as hashes only. They are too random to need a salt."""

import hashlib
import json
import secrets
from typing import get_args

from stopewatch.errors import StopewatchError
from stopewatch.record.folder import Database
from stopewatch.settings.connections import Scope

SCOPES: tuple[Scope, ...] = get_args(Scope)


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def create(db: Database, name: str, scopes: list[str], now: float) -> str:
    if not name.strip() or not name.isprintable():
        raise StopewatchError("a token's name must be printable text, and not blank")
    if name in live(db):
        raise StopewatchError(f"a token named {name!r} exists; revoke it, or choose another name")
    token = "sw_" + secrets.token_urlsafe(32)
    db.execute("INSERT INTO tokens VALUES (?, ?, ?, ?, NULL)", (_hash(token), name, " ".join(scopes), now))
    return token


def revoke(db: Database, name: str, now: float) -> None:
    if not db.execute(
        "UPDATE tokens SET revoked = ? WHERE name = ? AND revoked IS NULL", (now, name)
    ).rowcount:
        raise StopewatchError(f"there is no token named {name!r}")


def live(db: Database) -> dict[str, list[str]]:
    """Return the scopes of each token that is not revoked, by name."""
    rows = db.execute("SELECT name, scopes FROM tokens WHERE revoked IS NULL ORDER BY name")
    return {name: scopes.split() for name, scopes in rows}


def required(db: Database) -> bool:
    """Return whether a token is required, which it is once any has been made, even if all are revoked."""
    return db.execute("SELECT 1 FROM tokens LIMIT 1").fetchone() is not None


def holder(db: Database, token: str) -> tuple[str, list[str]] | None:
    row = db.execute(
        "SELECT name, scopes FROM tokens WHERE hash = ? AND revoked IS NULL", (_hash(token),)
    ).fetchone()
    return row and (row[0], row[1].split())


def start_session(db: Database, name: str, groups: list[str], now: float, lifetime: float) -> str:
    """Start a session, and return its cookie's secret. Those older than `lifetime` seconds are deleted."""
    db.execute("DELETE FROM sessions WHERE created < ?", (now - lifetime,))
    secret = secrets.token_urlsafe(32)
    db.execute("INSERT INTO sessions VALUES (?, ?, ?, ?)", (_hash(secret), name, json.dumps(groups), now))
    return secret


def session(db: Database, secret: str, now: float, lifetime: float) -> tuple[str, list[str]] | None:
    """Return the name and groups of the person who holds this cookie, or None if the session has ended."""
    query = "SELECT name, memberships FROM sessions WHERE hash = ? AND abs(? - created) < ?"
    row = db.execute(query, (_hash(secret), now, lifetime)).fetchone()
    return row and (row[0], json.loads(row[1]))


def end_session(db: Database, secret: str) -> None:
    db.execute("DELETE FROM sessions WHERE hash = ?", (_hash(secret),))


def end_sessions_of(db: Database, name: str) -> int:
    """End the sessions of everyone whose recorded name contains this text. Return how many."""
    return db.execute("DELETE FROM sessions WHERE instr(lower(name), lower(?))", (name,)).rowcount
