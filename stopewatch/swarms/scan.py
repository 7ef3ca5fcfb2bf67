"""From a minute of waveforms to its detections, each with its amplitudes and, if it has them, its picks."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import scipy  # its slower parts load on first use, which keeps a start short

from stopewatch.events import Event, Pick, format_time, from_microseconds
from stopewatch.grid import Array
from stopewatch.location.observation import Hypocentre
from stopewatch.mine.amplitude_law import Law
from stopewatch.mine.orientations import Orientation
from stopewatch.settings.waveforms import MARGIN, SwarmSettings
from stopewatch.swarms import attenuation, picker
from stopewatch.swarms.attenuation import Amplitudes
from stopewatch.swarms.detector import Trigger, detect
from stopewatch.swarms.magnitudes import magnitude_of
from stopewatch.swarms.polarisation import Motion, direction, first_motion
from stopewatch.waveforms.archive import Cut, Strip, Triaxial
from stopewatch.waveforms.lines import without_hum
from stopewatch.waveforms.network import Network

_OVERLAP = 1.0  # seconds of the margin in which a peak counts too, so that none falls between two minutes
_CLEAR = 1.6  # times the noise's peak to peak
_NEAR_RAIL = 0.03  # of the extreme; a crest that is only rounded to counts has as many samples this near it


@dataclass(frozen=True)
class Detection:
    """Times are seconds since 1970."""

    start: float
    peak: float
    end: float
    strength: float
    sensors: int
    sub_events: int
    amplitudes: Amplitudes
    picked: str | None = None  # an event, as JSON
    hypocentre: Hypocentre | None = None  # from the amplitudes
    reason: str | None = None  # why they give none
    magnitude: float | None = None  # from the amplitudes, at that place
    motions: dict[str, Motion] = field(default_factory=dict)  # of the P waves that were picked

    @property
    def id(self) -> str:
        return "auto-" + format_time(self.start)[:23].replace("-", "").replace(":", "")

    def repeats(self, start: float, peak: float, end: float) -> bool:
        """Whether it is that detection, which the next minute or an earlier look has found."""
        return start <= self.peak < end or self.start <= peak < self.end


def scan(cut: Cut, network: Network, settings: SwarmSettings, law: Law | None) -> list[Detection]:
    cut = replace(cut, strips=[strip for strip in cut.strips if strip.sensor in network.sensors])
    if not cut.strips:
        return []
    distances, lag = network.distances(), 1 / network.vs - 1 / network.vp
    nearby = np.median(np.sort(distances, axis=1)[:, min(settings.sensors, len(distances) - 1)])
    triggers = [
        trigger
        for trigger in detect(cut, settings, nearby * lag)
        if MARGIN - _OVERLAP <= trigger.peak < cut.seconds - MARGIN + _OVERLAP
    ]
    if not triggers:
        return []
    clipped = np.array([_clipped(strip, triggers) for strip in cut.strips])
    longest = float(np.linalg.norm(network.grid.extent)) * lag
    triaxial = {
        strip.sensor: _three_component_onsets(strip, own, triggers, longest, settings, MARGIN / cut.seconds)
        for strip in cut.strips
        if settings.picks and (own := cut.triaxial.get(strip.sensor))
    }
    cut = replace(cut, strips=[without_hum(strip, MARGIN / cut.seconds) for strip in cut.strips])
    measured = np.array([[_measure(s, band, triggers) for band in settings.bands] for s in cut.strips])
    names, onsets = [strip.sensor for strip in cut.strips], {}
    for strip in cut.strips if settings.picks else []:
        own_onsets = _onsets(strip, _filtered(strip, _picking_band(settings)), triggers, longest, settings)
        onsets[strip.sensor] = own_onsets | (triaxial[strip.sensor][0] if strip.sensor in triaxial else {})
    found = []
    for number, each in enumerate(triggers):
        start, peak, end = (round(cut.start + time, 4) for time in (each.start, each.peak, each.end))
        values, frequencies = np.moveaxis(measured[:, :, number], -1, 0)
        railed = list(compress(names, clipped[:, number]))
        amplitudes = Amplitudes(names, settings.bands, values, frequencies, railed)
        detection = Detection(start, peak, end, each.strength, each.sensors, each.sub_events, amplitudes)
        clear = {name: own[number] for name, own in onsets.items() if number in own}
        if agreed := picker.agreeing(clear, network):
            motions = {
                name: own[number] for name, (_, own) in triaxial.items() if name in agreed and number in own
            }
            detection = replace(
                detection, picked=_as_event(detection.id, agreed, cut, network), motions=motions
            )
        found.append(placed(detection, law, network))
    return found


def placed(detection: Detection, law: Law | None, network: Network) -> Detection:
    """With the place and the magnitude that its amplitudes give. Its time is the start of the detection."""
    if law is None:
        return replace(detection, reason="no law is calibrated yet")
    if isinstance(found := attenuation.locate(detection.amplitudes, law, network), str):
        detection = replace(detection, hypocentre=None, magnitude=None, reason=found)
    else:
        hypocentre = Hypocentre(found[0], round(detection.start * 1e6), found[1])
        magnitude = magnitude_of(detection.amplitudes, found[0], law, network)
        detection = replace(detection, hypocentre=hypocentre, magnitude=magnitude, reason=None)
    if not detection.picked:
        return detection
    event = Event.model_validate_json(detection.picked).model_copy(update={"magnitude": detection.magnitude})
    return replace(detection, picked=event.model_dump_json(exclude_none=True))


def aimed(detection: Detection, orientations: dict[str, Orientation]) -> Detection:
    """With a direction on each P pick whose sensor has three components and a known orientation."""
    if not (detection.picked and detection.motions):
        return detection
    event = Event.model_validate_json(detection.picked)
    picks = [
        pick.model_copy(update=direction(detection.motions.get(pick.sensor), orientations.get(pick.sensor)))
        if pick.phase == "P"
        else pick
        for pick in event.picks
    ]
    return replace(
        detection, picked=event.model_copy(update={"picks": picks}).model_dump_json(exclude_none=True)
    )


def _during(trigger: Trigger, strip: Strip) -> slice:
    return slice(round(trigger.start * strip.rate), round(trigger.end * strip.rate))


def _clipped(strip: Strip, triggers: list[Trigger]) -> list[bool]:
    railed = _at_rail(strip)
    return [bool(railed[_during(trigger, strip)].any()) for trigger in triggers]


def _at_rail(strip: Strip) -> Array:
    """Which samples have an extreme value at which the samples pile up."""
    railed, middle = np.zeros(len(strip.samples), dtype=bool), np.nanmean(strip.samples)
    for rail in (np.nanmin(strip.samples), np.nanmax(strip.samples)):
        short = np.abs(strip.samples - rail)
        at, near = short == 0, (short > 0) & (short < _NEAR_RAIL * abs(rail - middle))
        if at.sum() > max(near.sum(), 2):
            railed |= at
    return railed


def _filtered(strip: Strip, band: tuple[float, float]) -> Array | None:
    """Causal, and NaN in the gaps. None if the rate is too low for the band."""
    if 1.3 * band[0] > 0.45 * strip.rate:
        return None
    sections = scipy.signal.butter(
        3, [band[0], min(band[1], 0.45 * strip.rate)], "bandpass", fs=strip.rate, output="sos"
    )
    gaps = np.isnan(strip.samples)
    filtered = scipy.signal.sosfilt(sections, np.where(gaps, 0, strip.samples - np.nanmean(strip.samples)))
    filtered[gaps] = np.nan
    return filtered


def _measure(strip: Strip, band: tuple[float, float], triggers: list[Trigger]) -> Array:
    """(triggers, 2): peak to peak with the noise's share taken out, and the frequency about the peak."""
    found = np.full((len(triggers), 2), np.nan)
    if (samples := _filtered(strip, band)) is None:
        return found
    size, reach = max(round(0.25 * strip.rate), 8), round(2 * strip.rate / band[0])
    swings = np.ptp(samples[: len(samples) // size * size].reshape(-1, size), axis=1)
    if not np.isfinite(swings).any():
        return found
    noise = np.nanquantile(swings, 0.2)
    for row, trigger in enumerate(triggers):
        own = samples[_during(trigger, strip)]
        if len(own) > 4 and (swing := np.ptp(own)) > _CLEAR * noise:
            peak = int(np.abs(own).argmax())
            near = own[max(peak - reach, 0) : peak + reach]
            sine = min(np.sqrt(np.sum(np.diff(near) ** 2) / np.sum(near**2)) / 2, 1)
            found[row] = np.sqrt(swing**2 - noise**2 / 2), np.arcsin(sine) * strip.rate / np.pi
    return found


def _picking_band(settings: SwarmSettings) -> tuple[float, float]:
    return min(settings.bands)[0], 2 * max(settings.bands)[1]


def _onsets(
    strip: Strip, samples: Array | None, triggers: list[Trigger], longest: float, settings: SwarmSettings
) -> dict[int, tuple[float, float]]:
    """P and S in seconds from the cut's start, by the trigger's number, in the strip's filtered `samples`."""
    found: dict[int, tuple[float, float]] = {}
    if samples is None:
        return found
    for number, trigger in enumerate(triggers):
        first = max(round((trigger.start - settings.smoothing / 4) * strip.rate), 0)
        if times := picker.onsets(samples[..., first : round(trigger.end * strip.rate)], strip.rate, longest):
            zero = strip.offset + first / strip.rate
            found[number] = zero + times[0], zero + times[1]
    return found


def _three_component_onsets(
    strip: Strip,
    triaxial: Triaxial,
    triggers: list[Trigger],
    longest: float,
    settings: SwarmSettings,
    margin: float,
) -> tuple[dict[int, tuple[float, float]], dict[int, Motion]]:
    """Onsets in the whole motion, since a level ray hardly moves the vertical; and the P waves' lines."""
    parts = [replace(strip, samples=samples) for samples in triaxial.samples]
    filtered = [_filtered(without_hum(part, margin), _picking_band(settings)) for part in parts]
    if filtered[0] is None:
        return {}, {}
    samples, motions = np.array(filtered), {}
    railed = np.any([_at_rail(part) for part in parts], axis=0)
    onsets = _onsets(strip, samples, triggers, longest, settings)
    for number, times in onsets.items():
        p, s = (round((time - strip.offset) * strip.rate) for time in times)
        if not railed[p:s].any() and (motion := first_motion(triaxial.components, samples, p, s)):
            motions[number] = motion
    return onsets, motions


def _as_event(name: str, onsets: dict[str, tuple[float, float]], cut: Cut, network: Network) -> str:
    rates = {strip.sensor: strip.rate for strip in cut.strips}
    picks = [
        Pick(
            sensor=sensor,
            phase="S" if wave else "P",
            time=from_microseconds(cut.start * 10**6 + round(time * 1e6)),
            sigma=min((1 + wave) * max(network.pick_sigma, 1 / rates[sensor]), 10.0),
        )
        for sensor, times in onsets.items()
        for wave, time in enumerate(times)
    ]
    return Event(id=name, picks=picks).model_dump_json(exclude_none=True)
