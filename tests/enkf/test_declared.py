"""What the map shows at the moment when a change is declared."""

import numpy as np
import pytest

from stopewatch.enkf import filter as enkf
from stopewatch.simulation.rock import Change
from stopewatch.simulation.stopes import take


@pytest.fixture
def drawn(monkeypatch):
    """The bodies that the ensemble has been given."""
    revisions, take_up = [], enkf.take_up
    monkeypatch.setattr(enkf, "take_up", lambda *given: (revisions.append(given[2]), take_up(*given)))
    return revisions


def until_drawn(mine, drawn, growths):
    for mine.simulator.growth in growths:
        mine.monitor.assimilate(take(mine.simulator, 1))
        if drawn:
            return drawn[0]
    raise AssertionError("nothing was declared")


@pytest.mark.parametrize("amount", [0.05, -0.06, 0.08])
def test_a_young_round_body_is_not_drawn_out_along_its_rays(mine, drawn, amount):
    mine.simulator.plant(planted := Change(mine.simulator.busiest_place(), 60, amount))
    body = until_drawn(mine, drawn, [1.0] * 150).body
    radii, away = body.axes()[0], mine.site.layout.grid.to_mine(body.centre) - planted.centre
    assert radii[-1] < 1.05 * radii[0] and np.linalg.norm(away) + radii[-1] < 2 * planted.radius


def test_a_sheet_that_the_picks_show_plainly_is_drawn_as_one(mine, drawn):
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 150, -0.3, thickness=40.0))
    radii, directions = until_drawn(mine, drawn, [1.0] * 150).body.axes()
    assert radii[-1] > 2 * radii[0] and abs(directions[2, 0]) > 0.85


def test_a_change_that_is_still_growing_is_drawn_as_it_is_now(mine, drawn):
    mine.simulator.plant(planted := Change(mine.simulator.busiest_place(), 70, 0.2))
    step = until_drawn(mine, drawn, np.linspace(0, 1, 120).tolist()).step
    assert step.rise_seconds
    assert mine.at("change", planted.centre) == pytest.approx(step.amount, rel=0.2)
