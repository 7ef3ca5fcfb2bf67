"""Seismic velocity monitoring for underground mines.

The names in `__all__` are the public interface. The modules behind them are private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stopewatch.errors import SiteError, StopewatchError
from stopewatch.events import Event, Pick, Source
from stopewatch.kernel_cache import choose_cache

if TYPE_CHECKING:
    from stopewatch.findings import Anisotropy, SensorFault, VelocityChange
    from stopewatch.frames import to_pandas
    from stopewatch.mine.site import Site, load_site
    from stopewatch.monitor import Monitor
    from stopewatch.readers.picks import read_picks
    from stopewatch.results import Location, PickResult, Result

__all__ = [
    "Anisotropy",
    "Event",
    "Location",
    "Monitor",
    "Pick",
    "PickResult",
    "Result",
    "SensorFault",
    "Site",
    "SiteError",
    "Source",
    "StopewatchError",
    "VelocityChange",
    "load_site",
    "read_picks",
    "to_pandas",
]

choose_cache()

# These load on first use, so that a process can set its thread limits before numpy and numba start.
_HOMES = {
    "Monitor": "monitor",
    "Site": "mine.site",
    "load_site": "mine.site",
    "read_picks": "readers.picks",
    "to_pandas": "frames",
    "Anisotropy": "findings",
    "SensorFault": "findings",
    "VelocityChange": "findings",
    "Location": "results",
    "PickResult": "results",
    "Result": "results",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'stopewatch' has no attribute {name!r}")
    return getattr(import_module(f"stopewatch.{_HOMES[name]}"), name)
