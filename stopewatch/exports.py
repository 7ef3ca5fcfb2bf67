"""Events as rows of a table."""

from typing import Any

CSV_COLUMNS = (
    "id",
    "status",
    "time",
    "x",
    "y",
    "z",
    "error",
    "rms",
    "picks_used",
    "kind",
    "magnitude",
    "energy",
    "reason",
)


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a text cell as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def csv_row(event: dict[str, Any]) -> list[Any]:
    """A row from an event as the API gives it. `error` is the root of its covariance's trace, in metres."""
    cells = dict(event)
    if location := event.get("location"):
        error = sum(location["covariance"][axis][axis] for axis in range(3)) ** 0.5
        cells |= {axis: round(location[axis], 3) for axis in "xyz"} | {
            "time": location["time"],
            "error": round(error, 3),
        }
    return [as_text(cells.get(column)) for column in CSV_COLUMNS]
