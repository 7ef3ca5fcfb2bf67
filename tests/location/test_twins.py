from datetime import timedelta

import numpy as np
import pytest

from stopewatch import Event
from stopewatch.location.twins import are_twins
from tests.location.straight_rays import SOURCE, straight

NOISE = np.random.default_rng(0).normal(0, 1e-3, 40)


@pytest.mark.parametrize(
    "source, errors, picks, expected",
    [
        (SOURCE, NOISE, slice(None), True),  # picked again
        (SOURCE, NOISE, slice(None, None, 6), True),  # with far fewer picks
        (SOURCE, NOISE + 0.05 * (np.arange(40) % 4 == 0), slice(None), True),  # a quarter of them wrong
        (SOURCE, NOISE + 0.03, slice(None), False),  # a doublet, 30 ms later
        (SOURCE, 1.0, slice(None), False),  # a shot, repeated from the same place
        (np.array([273, 171, 132]), NOISE, slice(None), False),  # another event at the same moment
        (SOURCE, NOISE, slice(0), False),
    ],
)
def test_twins_mark_the_same_arrivals(site, source, errors, picks, expected):
    first, second = (
        straight(site)[0],
        Event(id="other", picks=straight(site, source, errors=errors)[0].picks[picks]),
    )
    assert are_twins(first, second, site.layout) == are_twins(second, first, site.layout) == expected


def test_a_monitor_uses_a_twin_once_and_keeps_a_doublet(mine):
    event = Event(**mine.simulator.next().event)
    picks = [pick.model_copy(update={"time": pick.time + timedelta(seconds=0.1)}) for pick in event.picks]
    count = mine.state.events
    results = mine.monitor.assimilate(
        [event, Event(id="twin", picks=event.picks[2:]), Event(id="doublet", picks=picks)]
    )
    assert [result.twin for result in results] == [None, event.id, None] and results[1].location
    assert mine.state.events == count + 2
    before, (late,) = mine.monitor.field("vp"), mine.monitor.assimilate([Event(id="late", picks=picks)])
    assert late.twin == "doublet" and np.array_equal(mine.monitor.field("vp"), before)
