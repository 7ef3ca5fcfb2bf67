import json
import os
import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from stopewatch import Event, StopewatchError, load_site
from stopewatch.events import format_time
from stopewatch.location.observation import observe
from stopewatch.tomography.calibration import calibrate
from stopewatch.traveltime.tables import Tables
from tests.geostatistics.test_geology_prior import logged_site
from tests.mines import small_site
from trials.harness import Process, free_port, run


def blasts(site, count, terms, *, timed=False, phases="PS", noise=2e-4, wrong=0.0):
    """Straight rays at 6100 and 3400 m/s."""
    rng, layout, events = np.random.default_rng(count), site.layout, []
    for number in range(count):
        place, fired = (
            rng.uniform(0.1, 0.9, 3) * layout.grid.extent,
            datetime(2026, 1, 1, 0, number, tzinfo=UTC),
        )
        times = np.linalg.norm(layout.sensors - place, axis=1)[:, None] / [6100, 3400] + terms
        times += rng.normal(0, noise, times.shape) + 0.03 * (rng.random(times.shape) < wrong)
        picks = [
            {"sensor": name, "phase": phase, "time": format_time(fired + timedelta(seconds=seconds))}
            for name, pair in zip(layout.sensor_ids, times.tolist(), strict=True)
            for phase, seconds in zip(phases, pair, strict=False)
        ]
        source = dict(zip("xyz", layout.grid.to_mine(place).tolist(), strict=True))
        events.append(
            {
                "id": f"b{number}",
                "picks": picks,
                "source": source | {"time": format_time(fired) if timed else None},
            }
        )
    return events


@pytest.mark.parametrize("timed", [False, True])
def test_calibration_finds_velocities_and_terms_despite_wrong_picks(site, timed):
    terms = np.random.default_rng(5).normal(0, 1e-3, (20, 2))
    terms -= terms.mean()
    found = calibrate(site, [Event(**each) for each in blasts(site, 12, terms, timed=timed, wrong=0.05)])
    for (factor, error), truth in zip(found.factors, (6100 / 5800, 3400 / 3350), strict=True):
        assert abs(factor - truth) < 3 * error < 0.006
    assert np.abs(list(found.terms.values()) - terms).max() < 3e-4
    assert 10 < found.outliers < 40


def test_one_blast_with_p_alone_gives_vp_and_says_nothing_of_vs(site):
    found = calibrate(site, [Event(**each) for each in blasts(site, 1, 0.0, phases="P")])
    assert found.factors[0][0] == pytest.approx(6100 / 5800, rel=0.01)
    assert found.factors[1] is None
    with pytest.raises(StopewatchError, match="surveyed source"):
        calibrate(site, [Event(**each | {"source": None}) for each in blasts(site, 2, 0.0)])


def test_what_calibrate_prints_puts_a_blast_back_in_its_place(tmp_path, site):
    path, events = (
        small_site(tmp_path),
        blasts(site, 10, np.random.default_rng(5).normal(0, 2e-3, (20, 2)), noise=1e-5),
    )
    (tmp_path / "b.jsonl").write_text("\n".join(map(json.dumps, events[1:])))
    done = run("calibrate", path, tmp_path / "b.jsonl", "--out", tmp_path / "terms.csv")
    assert tomllib.loads(done.stdout.split("site file:")[1])["picks"] == {"station_terms": "terms.csv"}
    velocity, picks = done.stdout.split("[velocity]\n")[1].split("[picks]\n")
    path.write_text(
        path.read_text()
        .replace("vp = 5800.0\nvs = 3350.0", velocity)
        .replace("[picks]\n", f"[picks]\n{picks}")
    )
    fitted, truth = load_site(path), site.layout.grid.to_local([events[0]["source"][axis] for axis in "xyz"])

    def error(layout):
        found = observe(Event(**events[0] | {"source": None}), Tables.build(layout, fitted.velocity))
        return np.linalg.norm(found.hypocentre.position - truth)

    assert error(fitted.layout) < 0.3 < 1.5 < error(replace(fitted.layout, delays={}))


def test_init_fits_a_grid_around_the_sensors_and_never_overwrites(tmp_path):
    sensors, path = tmp_path / 'the "new" array.csv', tmp_path / "deep" / "site.toml"
    sensors.write_text(
        "id,x,y,z\nA,651000,4767000,900\nB,651800,4767000,901\nC,651000,4767500,900\nD,651400,4767300,902"
    )
    assert "one plane" in run("init", sensors, "--out", path, "--z", "down").stdout
    layout = load_site(path).layout
    assert min(layout.sensors.min(), (layout.grid.extent - layout.sensors).min()) >= 160
    assert 30_000 < layout.grid.size < 200_000
    assert "exists" in run("init", sensors, "--out", path).stderr


def test_check_reports_and_draws_each_domain(tmp_path):
    done = run("check", logged_site(tmp_path)[0], "--plot", tmp_path / "site.png")
    assert re.findall(r"domain +(\d): .* (\d+) logged", done.stdout) == [("1", "600"), ("2", "560")]
    picture = imread(tmp_path / "site.png")
    assert picture.shape[0] > 1100
    assert picture[-300:, :, :3].std() > 0.05


def test_the_walk_through_ends_in_an_alert(tmp_path):
    port, page = free_port(), (Path(__file__).parents[2] / "docs" / "walk-through.md").read_text()
    blocks = re.findall(r"```sh\n(.*?)```", page.replace("8000", str(port)), re.DOTALL)
    env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    [serve] = [block for block in blocks if block.startswith("stopewatch serve")]

    def shell(script):
        done = subprocess.run(
            ["sh", "-ec", script],
            cwd=tmp_path,
            env=os.environ | env,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    shell("".join(blocks[: blocks.index(serve)]))
    with Process(["sh", "-c", f'cd "$0"; {serve}', str(tmp_path)], tmp_path / "log", env):
        outputs = [shell(block) for block in blocks[blocks.index(serve) + 1 :]]
    [alert] = json.loads(outputs[-1])["items"]
    *centre, radius, amount = map(float, re.search(r"--change((?: \S+){5})", page)[1].split())
    assert np.linalg.norm(np.subtract([alert[axis] for axis in "xyz"], centre)) < radius
    assert amount / 2 < alert["change"] < amount * 1.5
