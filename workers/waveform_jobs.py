"""Pieces of waveforms, each with all that a worker needs to look at it."""

from dataclasses import dataclass
from typing import Any

from stopewatch.arrays import Mask
from stopewatch.mine.amplitude_law import Law
from stopewatch.noise.correlation import correlate
from stopewatch.noise.stacks import Pairs, Stack
from stopewatch.settings.waveforms import NoiseSettings, SwarmSettings
from stopewatch.swarms.scan import Detection, scan
from stopewatch.waveforms.archive import Cut
from stopewatch.waveforms.network import Network


@dataclass(frozen=True)
class NoisePiece:
    cut: Cut
    pairs: Pairs
    seen: Mask

    def run(self, settings: dict[str, Any]) -> Stack:
        return correlate(self.cut, self.pairs, NoiseSettings(**settings), self.seen)


@dataclass(frozen=True)
class SwarmPiece:
    cut: Cut
    network: Network

    def run(self, settings: dict[str, Any], law: dict[str, Any] | None) -> list[Detection]:
        return scan(self.cut, self.network, SwarmSettings(**settings), Law(**law) if law else None)
