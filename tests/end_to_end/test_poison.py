"""One poisonous event is set aside with its reason, and never blocks the stream."""

from pathlib import Path

import numpy as np
import pytest

from stopewatch import load_site
from stopewatch.simulation.picks import Simulator
from stopewatch.simulation.stopes import take
from tests.mines import small_site
from trials.harness import Service


@pytest.fixture(scope="module")
def poisoned(tmp_path_factory):
    folder, env = tmp_path_factory.mktemp("poison"), {"PYTHONPATH": str(Path(__file__).parents[1] / "poison")}
    with Service(small_site(folder), folder / "data", "--workers", 2, env=env) as service:
        service.simulator = Simulator(load_site(service.site))
        yield service.wait()


@pytest.mark.parametrize(
    "name, words, alerted",
    [
        ("raises", "locating it failed (ZeroDivisionError)", False),
        ("not-finite", "its analysis was refused", True),
        ("unphysical", "over three times from the reference", True),
        ("kills-worker", "every worker that tried to locate it died", False),
        ("kills-assimilator", "the assimilator died each time", True),
    ],
)
def test_its_neighbours_go_on(poisoned, name, words, alerted):
    events = take(poisoned.simulator, 3)
    events[2 if name == "kills-worker" else 0]["id"] = name
    poisoned.push(events)
    outcomes = {event["id"]: poisoned.get(f"/v1/events/{event['id']}") for event in events}
    assert words in outcomes.pop(name)["reason"]
    assert [outcome["status"] for outcome in outcomes.values()] == ["assimilated"] * 2
    assert (name in [alert["event"] for alert in poisoned.alerts("analysis_refused")]) == alerted
    assert np.abs(poisoned.field("vp") / 5800 - 1).max() < 0.2
