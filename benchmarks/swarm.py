"""The swarm detector beside ObsPy's STA/LTA coincidence trigger; and calibration and location by amplitudes.

The trigger gets the best of several bands, windows and quorums, each with the lowest threshold that raises
no more false alarms in an hour of noise than the detector does.
"""

import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import obspy
from obspy.signal.trigger import coincidence_trigger

from service.commands.detect import matched, scan_all
from stopewatch.grid import Array
from stopewatch.mine.amplitude_law import Law
from stopewatch.mine.site import Site
from stopewatch.simulation.noise import START, spans_of
from stopewatch.simulation.swarm import VS, Swarm, cavern_site
from stopewatch.swarms.attenuation import calibrate, locate
from stopewatch.swarms.scan import Detection
from stopewatch.waveforms.archive import Archive
from stopewatch.waveforms.network import Network

Intervals = list[tuple[float, float]]


def detect(swarm: Swarm, samples: Array, **settings: object) -> list[Detection]:
    own = swarm.site.settings
    site: Site = replace(
        swarm.site, settings=own.model_copy(update={"swarms": own.swarms.model_copy(update=settings)})
    )
    return scan_all(Archive(spans_of(site, samples, START, swarm.rate)), site, Network.of(site, 0, 0))


def intervals(found: list[Detection]) -> Intervals:
    return [(each.start - START, each.end - START) for each in found]


def hits(found: Intervals, times: Array) -> int:
    """Events that have a detection of their own: one detection finds at most one."""
    left = (times + 200 / VS).tolist()
    for start, end in sorted(found):
        if inside := [time for time in left if start - 0.15 <= time <= end + 0.15]:
            left.remove(inside[0])
    return len(times) - len(left)


def sta_lta(samples: Array, rate: float, band: tuple[int, int], short: float, long: float) -> obspy.Stream:
    traces = [obspy.Trace(own, {"sampling_rate": rate, "station": str(n)}) for n, own in enumerate(samples)]
    stream = obspy.Stream(traces).copy().filter("bandpass", freqmin=band[0], freqmax=band[1])
    stream.trigger("recstalta", sta=short, lta=long)
    return stream.decimate(10, no_filter=True)


def coincidences(ratios: obspy.Stream, threshold: float, quorum: int) -> Intervals:
    found = coincidence_trigger(
        None, threshold, 1 + (threshold - 1) / 2, ratios, quorum, trigger_off_extension=0.05
    )
    return [(each["time"].timestamp, each["time"].timestamp + each["duration"]) for each in found]


def at_false_alarms(quiet: obspy.Stream, busy: obspy.Stream, quorum: int, allowed: int) -> Intervals:
    low, high = 1.3, 6.0
    for _ in range(8):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if len(coincidences(quiet, middle, quorum)) > allowed else (low, middle)
    return coincidences(busy, high, quorum)


def detection(site: Site) -> None:
    swarm = Swarm(site)
    times, sizes = swarm.bursts(1200)
    quiet, busy = swarm.noise(3600), swarm.record(1200, times, swarm.places(len(times)), sizes)
    false = {asked: len(detect(swarm, quiet, false_per_hour=asked)) for asked in (0.1, 10.0)}
    best = dict.fromkeys(false, (0, ""))
    for band, short in product([(30, 630), (70, 300)], [0.02, 0.05, 0.15]):
        ratios = [sta_lta(samples, swarm.rate, band, short, 5.0) for samples in (quiet, busy)]
        for quorum, asked in product([3, 4], false):
            count = hits(at_false_alarms(ratios[0], ratios[1], quorum, false[asked]), times)
            best[asked] = max(best[asked], (count, f"{band} Hz, {short} s over 5 s, {quorum} sensors"))
    for asked, alarms in false.items():
        found = detect(swarm, busy, false_per_hour=asked)
        ours, parts = hits(intervals(found), times), sum(each.sub_events for each in found)
        print(f"false_per_hour = {asked}: {alarms} false in an hour of noise. Of {len(times)} events,")
        print(f"  the detector finds {ours}, in {len(found)} detections with {parts} sub-events")
        print(f"  STA/LTA finds at best {best[asked][0]} ({best[asked][1]})", flush=True)


def location(site: Site, seed: int, unknown: int = 100) -> tuple[Law, Array, Array]:
    """Calibrated on 58 events, as in the paper. Returns the law, and for the other events the errors of
    their epicentres, and whether their 90 % ellipses hold the truth."""
    swarm, network, count = Swarm(site, seed), Network.of(site, 0, 0), 58 + unknown
    times, places = 5 + 2.0 * np.arange(count), swarm.places(count)
    sizes = np.exp(np.random.default_rng(seed).uniform(np.log(10), np.log(1000), count))
    known = matched(
        detect(swarm, swarm.record(times[-1] + 5, times, places, sizes)), START + times, places, network
    )
    law = calibrate(known[:58], network)
    found = [(place, locate(amplitudes, law, network)) for place, amplitudes in known[58:]]
    placed = [((own[0] - place)[:2], own[1][:2, :2]) for place, own in found if not isinstance(own, str)]
    scores = np.array([error @ np.linalg.solve(covariance, error) for error, covariance in placed])
    return law, np.array([np.linalg.norm(error) for error, _ in placed]), scores < -2 * np.log(0.1)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        site = cavern_site(Path(scratch))
    for seed in range(5):
        law, errors, held = location(site, seed)
        print(
            f"n {law.spreading:.2f}, Q {law.q:.1f}, exponent {law.q_exponent:.2f}; "
            f"{len(errors)} of 100 placed, {errors.mean():.1f} m off in plan, "
            f"{held.mean():.0%} in their ellipses",
            flush=True,
        )
    detection(site)


if __name__ == "__main__":
    main()
