"""A doubtful location says why, by every method, and its covariance covers the doubt."""

import numpy as np
import pytest

from stopewatch import Monitor
from stopewatch.location.observation import observe
from stopewatch.location.octree import Options, locate_fully
from stopewatch.traveltime.tables import Tables
from tests.branches import place_of
from tests.location.straight_rays import SOURCE, site_with_sensors, straight

NOISE = np.random.default_rng(0).normal(0, 5e-4, 40)


def by_every_method(site, event):
    """The flags, the local place and the covariance: first found, after the filter, and by the oct-tree."""
    tables = Tables.build(site.layout, site.velocity)
    first, full = observe(event, tables).hypocentre, locate_fully(event, tables, Options())
    final = Monitor(site).assimilate([event])[0].location
    return [
        (first.flags, first.position, first.covariance),
        (final.flags, site.layout.grid.to_local(place_of(final)), np.array(final.covariance)),
        (full.flags, full.best, full.best_covariance),
    ]


def covers(place, covariance, truth):
    return (place - truth) @ np.linalg.solve(covariance, place - truth) < 11.3  # the 99 % ellipsoid


def test_a_sound_location_has_no_flag(site):
    assert [flags for flags, _, _ in by_every_method(site, straight(site, errors=NOISE)[0])] == [[]] * 3


def test_a_source_at_the_grids_face_is_flagged(site):
    found = by_every_method(site, straight(site, np.array([399.0, 150.0, 180.0]), errors=NOISE)[0])
    assert [flags for flags, _, _ in found] == [["on_boundary"]] * 3


def test_the_octree_knows_a_source_that_lies_beyond_the_grid(site, tables):
    beyond, within = (straight(site, np.array([x, 150.0, 180.0]))[0] for x in (480.0, 399.0))
    assert [locate_fully(event, tables, Options()).outside for event in (beyond, within)] == [True, False]


def test_picks_that_scatter_far_beyond_their_errors_are_a_poor_fit(site):
    found = by_every_method(site, straight(site, errors=14 * NOISE)[0])
    assert ["poor_fit" in flags for flags, _, _ in found[::2]] == [True, True]


def test_across_a_flat_array_the_covariance_covers_the_mirror_image(tmp_path):
    site, source = site_with_sensors(tmp_path, lambda x, y, _: (x, y, -1220)), np.array([153.0, 171.0, 90.0])
    for flags, place, covariance in by_every_method(site, straight(site, source, errors=NOISE)[0]):
        assert "several_modes" in flags
        assert covers(place, covariance, source) and covers(place, covariance, np.array([153, 171, 270]))


@pytest.mark.parametrize("azimuth", [0.3, 2.0, 4.5])
def test_around_one_borehole_the_covariance_covers_the_whole_ring(tmp_path, azimuth):
    site = site_with_sensors(tmp_path, lambda _, __, z: (2200, 5160, z))
    source = np.array([200 + 90 * np.cos(azimuth), 160 + 90 * np.sin(azimuth), SOURCE[2]])
    for flags, place, covariance in by_every_method(site, straight(site, source, errors=NOISE)[0]):
        assert "open_azimuth" in flags and covers(place, covariance, source)
        assert np.hypot(*place[:2] - [200, 160]) == pytest.approx(90, abs=8)
