"""What a `Monitor` tells of the rock and the sensors, in the mine's coordinates."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class VelocityChange:
    """A body of changed rock that has reached the caution level. Changes are fractions, since the baseline.

    `vs_change` is None unless S picks tell it from the change of Vp. `observed` is false once too few rays
    cross the body to show it going back.
    """

    number: int
    level: Literal["caution", "alarm"]
    message: str
    x: float
    y: float
    z: float
    radius: float
    change: float
    change_std: float
    vs_change: float | None
    onset: datetime
    observed: bool


@dataclass(frozen=True, kw_only=True)
class SensorFault:
    """A sensor whose picks are set aside until it is sound again."""

    sensor: str
    fault: Literal["clock_offset", "clock_drift", "position", "swapped", "phase_mislabelled", "noisy"]
    message: str
    onset: datetime


@dataclass(frozen=True, kw_only=True)
class Anisotropy:
    """One phase's. `strength` is the fastest direction's velocity less the slowest's, over their mean."""

    phase: Literal["P", "S"]
    strength: float
    strength_std: float
    slow_axis: tuple[float, float, float]  # a unit vector
    axis_std_degrees: float
