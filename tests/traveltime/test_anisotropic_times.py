"""Times in elliptical rock, against the analytic ones."""

import numpy as np
import pytest

from stopewatch import load_site
from stopewatch.anisotropy import about_axis
from stopewatch.simulation.rock import Medium
from stopewatch.traveltime.tables import Tables
from tests.mines import small_site

AXIS, SOURCE, SPEEDS = np.array([2.0, -1.0, 2.0]) / 3, np.array([153.0, 171.0, 222.0]), (5800, 3350)
STATED = "axis = [2.0, -1.0, 2.0]\nepsilon = 0.22\ngamma = 0.1\n"  # P is a fifth faster across the axis
TABLES = np.arange(40)


def exact(layout, source, squares=(1.44, 1.2)):
    """The site's velocity is that whose squared slowness is the mean over all directions."""
    chords = layout.sensors - source
    along2 = (chords @ AXIS) ** 2
    across2 = np.sum(chords**2, axis=1) - along2
    by_phase = [
        np.sqrt((across2 + square * along2) * 3 / (2 + square)) / speed
        for square, speed in zip(squares, SPEEDS, strict=True)
    ]
    return np.column_stack(by_phase).ravel()


def test_stated_anisotropy_gives_the_analytic_times_and_their_derivatives(tmp_path):
    site = load_site(small_site(tmp_path, f"[anisotropy]\n{STATED}"))
    times, jacobian = Tables.build(site.layout, site.velocity).predict(TABLES, SOURCE)
    assert times == pytest.approx(exact(site.layout, SOURCE), abs=1e-7)
    slopes = [
        (exact(site.layout, SOURCE + step) - exact(site.layout, SOURCE - step)) / 0.02
        for step in np.eye(3) / 100
    ]
    assert jacobian[:, 1:] == pytest.approx(np.transpose(slopes), abs=1e-8)


def test_a_domain_may_state_its_own(tmp_path):
    path = small_site(tmp_path, f'[[domains]]\nname = "2"\n[domains.anisotropy]\n{STATED}')
    layers = "layers = [{top = -800, vp = 5800, vs = 3350}, {top = -1210, vp = 5800, vs = 3350}]"
    path.write_text(path.read_text().replace("vp = 5800.0\nvs = 3350.0", layers))
    site, source = load_site(path), np.array([160.0, 160.0, 100.0])
    heights = np.repeat(site.layout.sensors[:, 2], 2)
    below = np.where(heights < 190, 1, 90 / (heights - 100))  # the share of each line in the lower domain
    mixed = below * exact(site.layout, source) + (1 - below) * exact(site.layout, source, (1, 1))
    assert Tables.build(site.layout, site.velocity).predict(TABLES, source)[0] == pytest.approx(
        mixed, rel=0.005
    )


def test_the_simulators_stretched_solves_give_the_analytic_times(site):
    numbers = np.array([about_axis(AXIS, np.sqrt(square)) for square in (1.44, 1.2)])
    velocity = site.velocity.copy()
    velocity[:, 0, 0, 0] -= 1  # so that it is solved, and not known to be uniform
    medium = Medium(site.layout.grid, velocity, numbers, site.layout.sensors)
    assert medium.times(TABLES, SOURCE) == pytest.approx(exact(site.layout, SOURCE), abs=1e-5)
