"""Lists and their cursors, and conditional replies."""

import base64
import json
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Query, Request
from pydantic import BaseModel, Field, TypeAdapter

from service.api.problems import Refusal

MAX_PAGE = 1000
_Item = TypeVar("_Item")
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE, description="Items a page.")]
Cursor = Annotated[str | None, Query(max_length=4000, description="`next` of the previous page.")]
Serial = Annotated[int, Field(ge=0, lt=2**63)]


class Page(BaseModel, Generic[_Item]):
    items: list[_Item]
    next: str | None = Field(
        default=None, description="Pass it as `cursor` for the next page; null on the last."
    )


def read_cursor(cursor: str | None, kind: TypeAdapter) -> Any:
    try:
        return None if cursor is None else kind.validate_json(base64.urlsafe_b64decode(cursor + "=="))
    except ValueError:
        raise Refusal(422, "it is not a cursor that this list gave", "cursor") from None


def paged(rows: list[dict[str, Any]], limit: int, stopped_at: Any = None) -> dict[str, Any]:
    """`rows` each have a `key`, and were fetched with one more than `limit`.

    `stopped_at` is the key at which a search stopped short of the end. The next page goes on from there.
    """
    key = rows[limit - 1]["key"] if len(rows) > limit else stopped_at
    cursor = None if key is None else base64.urlsafe_b64encode(json.dumps(key).encode()).decode().rstrip("=")
    return {"items": rows[:limit], "next": cursor}


def is_unchanged(request: Request, etag: str) -> bool:
    known = [tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(",")]
    return etag in known or "*" in known
