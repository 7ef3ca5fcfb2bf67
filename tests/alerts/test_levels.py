"""From a declared change to its alert's level, and each reason for which it gets none."""

from dataclasses import replace

import numpy as np
import pytest

from stopewatch import load_site
from stopewatch.alerts import rock
from stopewatch.changes.bodies import Body
from stopewatch.changes.tracks import Step, Track
from stopewatch.enkf.filter import Filter
from stopewatch.settings.site_file import Thresholds
from tests.mines import small_site

ZONE = """[[zones]]
    name = "Pillar"
    box = { min = [2050.0, 5050.0, -1300.0], max = [2150.0, 5150.0, -1200.0] }
    rise = { caution = 0.01, alarm = 0.03 }
    caution_action = "Inspect."
    alarm_action = "Withdraw."
"""


@pytest.fixture(scope="module")
def finding(tmp_path_factory):
    site = load_site(small_site(tmp_path_factory.mktemp("zone"), ZONE, members=10))
    model = Filter(site).model
    return lambda track, standing=None: rock.velocity_change(track, model, site, standing)


def track_of(change, x=300.0, **more):
    body, step = Body.sphere(np.array([x, 100.0, 150.0]), 40.0), Step(0.0, change / (1 + change))
    return replace(Track(1, int(np.sign(change)), body, [step], fit_std=0.002), **more)


def test_a_level_holds_through_the_deadband():
    level, seen = None, []
    for change in (0.019, 0.02, 0.016, 0.05, 0.046, 0.044, 0.014, 0.016):
        seen.append(level := rock.level_of(-change, 0.002, Thresholds(), level))
    assert seen == [None, "caution", "caution", "alarm", "alarm", "caution", None, None]


@pytest.mark.parametrize(
    "change, std, standing, expected",
    [
        (0.154, 0.093, None, None),  # not clear of its own spread
        (0.03, 0.0101, None, None),
        (0.03, 0.0099, None, "caution"),
        (0.055, 0.018, None, "caution"),  # past the alarm level, and not clear of the caution level
        (0.055, 0.017, None, "alarm"),
        (0.154, 0.093, "caution", "caution"),  # a wider spread neither raises nor ends what stands
        (0.154, 0.093, "alarm", "alarm"),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_level_needs_its_change_to_be_clear(sign, change, std, standing, expected):
    assert rock.level_of(sign * change, std, Thresholds(), standing) == expected


@pytest.mark.parametrize(
    "x, change, expected",
    [
        (100, 0.015, ("caution", "Pillar", "Inspect.")),
        (100, -0.015, None),
        (170, 0.035, ("alarm", "Pillar", "Withdraw.")),  # its edge reaches the zone
        (300, 0.035, ("caution", None, None)),
        (300, 0.015, None),
    ],
)
def test_thresholds_belong_to_the_zone(finding, x, change, expected):
    found = finding(track_of(change, x))
    assert (found and (found.level, found.details["zone"], found.details["action"])) == expected


def test_a_body_within_the_error_of_another_raises_nothing_and_ends_nothing(finding):
    track = track_of(0.1, overshadowed=True)
    assert finding(track) is None and finding(track, "alarm").level == "alarm"


@pytest.mark.parametrize("shear_std, level, vs_over_vp", [(0.05, "alarm", 3.12), (0.25, "caution", None)])
def test_vs_is_told_and_sets_the_level_only_where_the_picks_tell_it_from_vp(
    finding, shear_std, level, vs_over_vp
):
    track = track_of(0.04, shear_std=shear_std)
    found = finding(replace(track, body=replace(track.body, shear=0.5)))
    assert (found.level, found.details["vs_over_vp"]) == (level, vs_over_vp)
    assert ("S-wave by 6.1 %" in found.message) == bool(vs_over_vp)
