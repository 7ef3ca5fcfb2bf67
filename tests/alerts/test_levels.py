"""From a declared change to its alert's level, and each reason for which it gets none."""

from dataclasses import replace

import numpy as np
import pytest

from stopewatch import load_site
from stopewatch.alerts import rock
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import Anomaly, ChangeField, Increment, Onset
from stopewatch.changes.regions import Region
from stopewatch.engine.step import Engine
from stopewatch.settings.site_file import Thresholds
from tests.mines import small_site

ZONE = """[[zones]]
    name = "Pillar"
    box = { min = [2050.0, 5050.0, -1300.0], max = [2150.0, 5150.0, -1200.0] }
    rise = { caution = 0.01, alarm = 0.03 }
    caution_action = "Inspect."
    alarm_action = "Withdraw."
"""
DRIVE = """[[zones]]
    name = "Drive"
    box = { min = [2000.0, 5050.0, -1300.0], max = [2050.0, 5150.0, -1200.0] }
"""


@pytest.fixture(scope="module")
def finding(tmp_path_factory):
    """The alert of a sphere of 40 m at that local x, with a second zone beside the first."""
    site = load_site(small_site(tmp_path_factory.mktemp("zone"), ZONE + DRIVE, members=10))
    model = Engine(site).model

    def found(change, x=300.0, standing=None, shear=0.0, **more):
        field, body = ChangeField.start(site), Ellipsoid.sphere(np.array([x, 100.0, 150.0]), 40.0)
        amount = change / (1 + change)
        anomaly = Anomaly.filling(field.lattice, replace(body, sp_contrast=shear), amount)
        field.add(Increment(anomaly, Onset(0.0), anomaly))
        amounts = amount * (1 - shear), amount * (1 + shear)
        sizes = {"amounts": amounts, "amount_std": 0.002, "onset_seconds": 0.0} | more
        region = Region(number=1, sign=int(np.sign(change)), nodes=anomaly.nodes, ellipsoid=body, **sizes)
        return rock.velocity_change(region, field, model, site, standing)

    return found


def test_a_level_holds_through_the_deadband():
    level, seen = None, []
    for change in (0.019, 0.02, 0.016, 0.05, 0.046, 0.044, 0.014, 0.016):
        seen.append(level := rock.level_of(-change, 0.002, Thresholds(), level))
    assert seen == [None, "caution", "caution", "alarm", "alarm", "caution", None, None]


@pytest.mark.parametrize(
    "change, std, standing, expected",
    [
        (0.154, 0.093, None, None),  # not clear of what its neighbours leak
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
    assert rock.level_of(sign * change, std, Thresholds(), standing, leakage=std) == expected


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
    found = finding(change, x)
    assert (found and (found.level, found.details["zone"], found.details["action"])) == expected


def test_a_detected_change_of_uncertain_size_is_a_caution(finding):
    assert finding(-0.08, amount_std=0.04).level == "caution"


def test_a_region_within_the_leakage_of_another_raises_nothing_and_ends_nothing(finding):
    errors = {"amount_std": 0.035, "leakage": 0.035}
    assert finding(0.1, **errors) is None
    assert finding(0.1, standing="alarm", **errors).level == "alarm"
    assert finding(0.2, **errors).level == "alarm"


def test_every_zone_that_a_change_reaches_is_named(finding):
    found = finding(0.08, x=60.0)
    assert found.details["zones"] == ["Pillar", "Drive"]
    assert found.message.endswith(", in Pillar and Drive.")


@pytest.mark.parametrize(
    "sp_contrast_std, level, vs_over_vp", [(0.05, "alarm", 3.12), (0.25, "caution", None)]
)
def test_vs_is_told_and_sets_the_level_only_where_the_picks_tell_it_from_vp(
    finding, sp_contrast_std, level, vs_over_vp
):
    found = finding(0.04, shear=0.5, sp_contrast_std=sp_contrast_std)
    assert (found.level, found.details["vs_over_vp"]) == (level, vs_over_vp)
    assert ("S-wave by 6.1 %" in found.message) == bool(vs_over_vp)
