"""Magnitudes from amplitudes, and the b value."""

import numpy as np
import pytest

from stopewatch.simulation.swarm import VS, Swarm
from stopewatch.swarms.attenuation import Amplitudes
from stopewatch.swarms.known import Known, law_from
from stopewatch.swarms.magnitudes import frequency_magnitude, magnitude_of
from stopewatch.waveforms.network import Network


@pytest.mark.parametrize("b", [0.7, 1.0, 1.5])
def test_b_is_that_of_the_complete_part_and_its_error_is_akis(b):
    rng = np.random.default_rng(0)
    every = rng.exponential(np.log10(np.e) / b, 30_000) - 2
    found = frequency_magnitude(every[every > rng.normal(-1.5, 0.1, len(every))])
    complete = found.at_least[found.magnitudes.index(found.completeness)]
    assert found.b == pytest.approx(b, abs=3 * found.b_error) and -1.4 <= found.completeness <= -1.1
    assert found.b_error == pytest.approx(b / np.sqrt(complete), rel=0.1)


def test_a_few_or_equal_magnitudes_give_counts_and_no_b():
    few = frequency_magnitude(np.array([0.15, 0.24, 0.4]))
    assert (few.magnitudes, few.counts, few.at_least, few.b) == ([0.2, 0.3, 0.4], [2, 0, 1], [3, 1, 1], None)
    assert frequency_magnitude(np.ones(500)).b is None and frequency_magnitude(np.array([])).counts == []


def test_a_moment_scale_is_learnt_despite_a_wrong_magnitude_and_holds_far_from_its_events(cavern):
    network, rng, frequencies = Network.of(cavern, 0, 0), np.random.default_rng(0), np.array([50.0, 140, 420])
    sites = rng.normal(0, 0.4, (9, 3))

    def event(place, magnitude, stated):
        r = np.linalg.norm(network.places - place, axis=1)[:, None]
        values = 10 ** (1.5 * magnitude) * np.exp(sites - np.pi * frequencies * r / (40 * VS)) / r**1.7
        amplitudes = Amplitudes(
            network.sensors, cavern.settings.swarms.bands, values, np.tile(frequencies, (9, 1))
        )
        return Known(place=place, magnitude=stated, amplitudes=amplitudes, motions={})

    places, sizes = network.grid.to_local(Swarm(cavern).places(30)), rng.uniform(0, 2, 30)
    law = law_from(
        [
            event(at, size, size + 3 * (n == 0))
            for n, (at, size) in enumerate(zip(places, sizes, strict=True))
        ],
        network,
    )
    assert [band.slope for band in law.magnitude.bands] == pytest.approx([2 / 3] * 3, abs=0.01)
    small = event(np.array([30.0, 560, 20]), -1.0, None)
    small.amplitudes.values[:, 2] = small.amplitudes.values[:3] = np.nan
    assert magnitude_of(small.amplitudes, small.place, law, network) == pytest.approx(-1.0, abs=0.03)
    unsized = law_from([event(at, 1.0, None) for at in places], network)
    assert magnitude_of(small.amplitudes, small.place, unsized, network) is None
