"""One change is one track: a body in the change field, followed as it grows, moves and fades."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from stopewatch.changes.verdict import RockChange
from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.model import CHANGE, Fields

_SIGNIFICANT = 4.5  # standard deviations at which a change too slow for the test starts a track
_DOUBTED = 1.5  # times that, around a doubted sensor: a creeping clock leaks into the rock beside it
_UNREST, _SETTLING = 0.2, 12.0  # a share per root hour, and hours


@dataclass
class Track:
    number: int
    sign: int
    centre: Array
    radius: float
    onset: float
    declared: float  # when the model last took a step for it
    change: float = 0.0  # mean relative change of Vp over the body
    std: float = 0.0
    peak: float = 0.0
    peak_time: float = 0.0
    strength: float | None = None
    events: list[str] = field(default_factory=list)
    sensors: list[int] = field(default_factory=list)

    def unrest(self, now: float, hours: float) -> float:
        """By what share the change may have grown or shrunk in the last `hours`. It settles with time."""
        return _UNREST * float(
            np.sqrt(min(hours, _SETTLING)) * np.exp((self.declared - now) / 3600 / _SETTLING)
        )

    def overlaps(self, centre: Array, radius: float) -> bool:
        return bool(np.linalg.norm(self.centre - centre) < self.radius + radius)


@dataclass
class Tracker:
    tracks: list[Track] = field(default_factory=list)
    count: int = 0

    def declare(self, found: RockChange, now: float) -> None:
        """Add a verdict to the track that it belongs to, or start one."""
        sphere = found.spheres[0]
        sign = 1 if sphere.amount > 0 else -1
        near = [track for track in self.tracks if track.overlaps(sphere.centre, 1.5 * sphere.radius)]
        # A step of the other sign on a known change corrects or ends it. If it is more than that, the
        # field will show it, and `follow` starts its track.
        if near and all(track.sign != sign for track in near):
            return
        track = next((track for track in near if track.sign == sign), None)
        track = track or self._start(sign, sphere.centre, sphere.radius, found.onset)
        track.declared, track.strength = now, max(track.strength or 0, found.strength)
        track.events = list(dict.fromkeys(track.events + found.events))[-50:]
        track.sensors = list(dict.fromkeys(track.sensors + found.sensors))

    def follow(self, rock: Fields, std: Array, site: Site, now: float, doubted: list[int]) -> list[Track]:
        """Measure every track in the present field, drop the faded and the merged, and return new ones."""
        levels = [site.settings.alerts, *(zone.thresholds for zone in site.zones)]
        lowest = min(min(each.rise.caution, each.fall.caution) for each in levels)
        gone = 0.75 * min(min(each.rise.caution, each.fall.caution) - each.deadband for each in levels)
        claimed = np.zeros(rock.lattice.size, dtype=bool)
        alive = []
        for track in self.tracks:
            body = _measure(track, rock, now)
            if track.sign * track.change >= gone and not claimed[body].any():
                claimed[body] = True
                alive.append(track)
        self.tracks = alive

        mean = rock.mean[CHANGE]
        needed = np.full(len(mean), _SIGNIFICANT)
        for sensor in doubted:
            needed[rock.lattice.near(site.layout.sensors[sensor], site.range / 2)] = _DOUBTED * _SIGNIFICANT
        strong = np.abs(mean) >= np.maximum(needed * std, lowest)
        for track in alive:
            strong[rock.lattice.near(track.centre, 2 * track.radius + site.range / 2)] = False
        if not (strong := strong & ~claimed).any():
            return []
        node = np.argmax(np.abs(mean) * strong)
        track = self._start(int(np.sign(mean[node])), rock.lattice.positions(node), rock.lattice.spacing, now)
        if claimed[_measure(track, rock, now)].any():
            self.tracks.pop()
            return []
        return [track]

    def _start(self, sign: int, centre: Array, radius: float, onset: float) -> Track:
        self.count += 1
        self.tracks.append(Track(self.count, sign, centre, radius, onset, onset))
        return self.tracks[-1]


def mean_change(rock: Fields, nodes: Array) -> tuple[float, float]:
    """The mean relative change of Vp over some nodes, and its spread among the members."""
    ratio = np.exp(rock.mean[CHANGE, nodes])
    members = ratio @ rock.deviations[CHANGE, nodes] / len(nodes)
    return float(ratio.mean() - 1), float(members.std(ddof=1))


def _measure(track: Track, rock: Fields, now: float) -> Array:
    """Move a track to its body: the connected nodes above half of the nearby peak. Returns those nodes."""
    lattice, signed = rock.lattice, track.sign * rock.mean[CHANGE]
    centre = np.clip(track.centre, 0, lattice.extent)
    nearby = lattice.near(centre, max(track.radius, lattice.spacing))
    top = nearby[np.argmax(signed[nearby])]
    body = np.array([top])
    if signed[top] > 0:
        labels = ndimage.label(signed.reshape(lattice.shape) >= signed[top] / 2)[0].ravel()
        body = np.flatnonzero(labels == labels[top])
        track.centre = np.average(lattice.positions(body), axis=0, weights=signed[body] ** 2)
        track.radius = lattice.spacing * float(np.cbrt(3 * len(body) / (4 * np.pi)))
    track.change, track.std = mean_change(rock, body)
    if track.sign * track.change > abs(track.peak):
        track.peak, track.peak_time = track.change, now
    return body
