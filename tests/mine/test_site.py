import numpy as np
import pytest

from stopewatch import SiteError, load_site
from tests.mines import small_site

ZONE = '[[zones]]\nname = "a"\n'
BALL = "sphere = { centre = [2100.0, 5100.0, -1200.0], radius = 50.0 }\n"


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("spacing = 20.0", "spaceing = 20.0", "grid.spaceing: unknown key; did you mean 'spacing'"),
        ("[picks]", "[pick]", "did you mean 'picks'"),
        ("spacing = 20.0", "spacing = -1.0", "grid.spacing: Input should be greater than 0"),
        ("spacing = 20.0", "spacing = nan", "grid.spacing"),
        ("vp = 5800.0", "vp = 5.8", "velocity.vp"),
        ("vs = 3350.0", "vs = 6350.0", "vs must be below vp"),
        ("vs = 3350.0", "", "give either vp and vs"),
        ('z = "up"', "z = up", "not valid TOML"),
        ("-1400.0", "1400.0", "20 sensor.s. lie outside the grid"),
        ("[21, 17, 19]", "[21000, 17000, 1900]", r"would need [\d,.]+ GB of memory"),
        ("sensors.csv", "absent.csv", "cannot read .*absent.csv"),
        ("[picks]", ZONE + "[picks]", "either a box or a sphere"),
        ("[picks]", ZONE + BALL + "rise = { caushun = 0.1 }\n[picks]", r"zones\[0\].rise.caushun.*'caution'"),
        ("[picks]", ZONE + BALL + ZONE + BALL + "[picks]", "'a' is used twice"),
        ("[picks]", ZONE + BALL.replace("2100", "100") + "[picks]", "zone 'a' lies outside"),
        ("[picks]", "[alerts]\ndeadband = 0.03\n[picks]", "could never clear"),
    ],
)
def test_a_bad_site_file_names_the_key_and_the_cause(tmp_path, old, new, words):
    path = small_site(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(SiteError, match=words):
        load_site(path)


@pytest.mark.parametrize(
    "vp, words",
    [
        (np.full((3, 3, 3), 5000.0), "has the shape"),
        (np.full((21, 17, 19), np.nan), r"nan at node \(0, 0, 0\)"),
    ],
)
def test_a_bad_model_is_refused(tmp_path, vp, words):
    path = small_site(tmp_path)
    np.savez(tmp_path / "model.npz", vp=vp, vs=vp / 2)
    path.write_text(path.read_text().replace("vp = 5800.0\nvs = 3350.0", 'model = "model.npz"'))
    with pytest.raises(SiteError, match=words):
        load_site(path)


def test_a_bad_secret_is_refused_without_being_shown(tmp_path):
    extra = '[[webhooks]]\nname = "a"\nurl = "http://127.0.0.1:1/"\nsecret = "hunter2"\n'
    with pytest.raises(SiteError, match="at least 24 random bytes") as caught:
        load_site(small_site(tmp_path, extra))
    assert "hunter2" not in str(caught.value)


def test_a_zone_takes_from_the_site_what_it_does_not_set(tmp_path):
    extra = (
        '[alerts]\nalarm_action = "Leave."\nfall = { caution = 0.01, alarm = 0.03 }\nevents_per_hour = 90.0\n'
    )
    extra += ZONE + BALL + "rise = { caution = 0.04, alarm = 0.08 }\nfall = { alarm = 0.06 }\n"
    limits = load_site(small_site(tmp_path, extra)).zones[0].thresholds
    assert (limits.rise.caution, limits.fall.caution, limits.fall.alarm) == (0.04, 0.01, 0.06)
    assert (limits.alarm_action, limits.events_per_hour) == ("Leave.", None)
