"""The dashboard in Chromium, on a real service. The mine starts empty and gains a change."""

import io
import json
import re
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

from stopewatch import load_site
from stopewatch.events import format_time
from stopewatch.record import tokens
from stopewatch.record.folder import DataFolder
from stopewatch.simulation.picks import Simulator
from stopewatch.simulation.rock import Change
from stopewatch.simulation.stopes import take
from stopewatch.simulation.workings import write_example_workings
from tests.browsers import chromium, forgive, watched_page
from tests.mines import small_site
from trials.commands import run_here
from trials.harness import Service, wait_for

ZONE = "<b>Stope</b> <img src=x> #1/2"
SENSOR = "<i>S</i><a href=x>1</a>&amp;"
ACTION = "<u>Withdraw</u> the crew."
EXTRA = f"""
[alerts]
model_lag_minutes = 2880
rise = {{ caution = 0.02, alarm = 0.03 }}
alarm_action = "{ACTION}"
caution_action = "{ACTION}"
[[zones]]
name = "{ZONE}"
box = {{ min = [2040.0, 5040.0, -1360.0], max = [2360.0, 5280.0, -1080.0] }}
"""
PANES = {"plan": (0, 1), "north": (0, 2), "west": (1, 2)}


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def mine(browser, tmp_path_factory):
    site = small_site(folder := tmp_path_factory.mktemp("dashboard"), EXTRA, sigma=0.0005)
    site.write_text('workings = "workings.dxf"\n' + site.read_text())
    write_example_workings(folder / "workings.dxf")
    sensors = folder / "sensors.csv"
    sensors.write_text(sensors.read_text().replace("S01", SENSOR))
    with Service(site, folder / "data", "--workers", 1) as running:
        running.simulator = Simulator(load_site(site), seed=1, time=datetime.now(UTC) - timedelta(hours=30))
        running.change = Change((2260.0, 5120.0, -1180.0), 50.0, 0.10)  # off the middle on every axis
        with watched_page(browser, running.wait().url) as page:
            running.seen = watch_it_begin(page, running)
        yield running


def watch_it_begin(page, mine):
    """What an open page shows, without being reloaded, as the first events come and then a change."""
    title, seen = page.locator("#state h1"), {}
    page.goto("/#zoom=2&centre=2150,5200,-1250")
    page.evaluate("document.getElementById('banner').style.height = '9rem'")  # its words would move the map
    seen["example"] = wait_for(page.locator("#example").inner_text, "the example")
    seen["empty"] = title.text_content()
    mine.push(take(mine.simulator, 20))
    current(page, mine)
    seen["learning"] = title.text_content(), page.locator("body").get_attribute("data-state")
    mine.push(take(mine.simulator, 180))
    current(page, mine)
    seen["calm"] = page.locator("#welcome").is_hidden(), page.locator(".alert").count()
    seen["rulers"] = [rulers(page, "plan")]
    mine.simulator.plant(mine.change)
    mine.push(take(mine.simulator, 80))
    current(page, mine)
    expect(title).to_have_text("Alarm")
    seen["action"] = page.locator(".alert .action").text_content()
    seen["rulers"].append(rulers(page, "plan"))
    return seen


@pytest.fixture
def page(browser, mine):
    with watched_page(browser, mine.url) as opened:
        yield opened


def current(page, mine):
    version = mine.get("/v1/status")["model_version"]
    expect(page.locator("#map")).to_have_attribute("data-version", str(version))


def sign(page, name, reason):
    for text, key in ((name, "Tab"), (reason, "Enter")):
        page.keyboard.insert_text(text)
        page.keyboard.press(key)


def rulers(page, pane):
    """Metres from pixels across and down the page, fitted to the tick labels that a person would read."""
    fits = []
    for kind, start, size in (("across", "x", "width"), ("up", "y", "height")):
        ticks = page.locator(f"#{pane} text.{kind}").evaluate_all(
            "all => all.map(tick => [tick.getBoundingClientRect().toJSON(), tick.textContent])"
        )
        metres = [float(text.replace("\N{MINUS SIGN}", "-")) for _, text in ticks]
        fits.append(np.poly1d(np.polyfit([box[start] + box[size] / 2 for box, _ in ticks], metres, 1)))
    return fits


def painted(page, pane):
    """The colours of a pane's canvas, and the page's pixel at each column and row."""
    canvas = page.locator(f"#{pane} canvas")
    image = imread(io.BytesIO(canvas.screenshot(style=".pane > svg { display: none }")))[:, :, :3]
    box = canvas.bounding_box()
    return image, box["x"] + 0.5 + np.arange(image.shape[1]), box["y"] + 0.5 + np.arange(image.shape[0])


def test_an_empty_site_is_not_calm_and_says_how_to_send_an_event(mine):
    assert mine.seen["empty"] == "Not watching" and f"curl {mine.url}/v1/events" in mine.seen["example"]
    body = json.loads(mine.seen["example"].split("\n", 1)[1].removesuffix("END"))
    assert SENSOR in [pick["sensor"] for pick in body["picks"]]
    assert mine.seen["calm"] == (True, 0)


def amended(page, mine, route, amend):
    """Answer a route as the service does, but for what `amend` changes in place."""
    amend(reply := mine.get(route.split("?")[0], **({"state": "open"} if "alerts" in route else {})))
    page.route(f"**{route}*", lambda request: request.fulfill(json=reply))


def test_the_page_is_calm_only_once_the_test_is_calibrated(page, mine):
    assert mine.seen["learning"] == ("Still learning", "blind")
    amended(page, mine, "/v1/alerts?state=open", lambda alerts: alerts["items"].clear())
    for state, title, look in (
        ("cautious", "Still calibrating", "cautious"),
        ("off", "Not watching", "blind"),
        ("calibrated", "No change seen as of", "calm"),  # the events are a day old
    ):
        news = {"observed_share": 0.4, "test": mine.get("/v1/status")["test"] | {"state": state}}
        amended(page, mine, "/v1/status?", lambda status, news=news: status.update(news))
        page.goto("/")
        expect(page.locator("#state h1")).to_contain_text(title)
        expect(page.locator("body")).to_have_attribute("data-state", look)


def test_an_old_model_is_named_as_the_reason_for_not_watching(page, mine):
    reason = "The model shows the rock as it was at 2026-03-02T00:00 UTC."
    amended(page, mine, "/v1/status?", lambda status: status.update(watching=False, blind_spots=[reason]))
    page.goto("/")
    expect(page.locator("#state h1")).to_have_text("Not watching")
    expect(page.locator("#state p")).to_contain_text(re.compile(rf"{reason} .* dated \d+\sh ago"))


def test_an_alert_gives_its_evidence_its_change_of_vs_and_its_loss_from_sight(page, mine):
    (alert,) = mine.alerts("velocity_change")
    news = {"observed": False, "vs_change": 0.152, "vs_over_vp": 1.6}
    amended(page, mine, "/v1/alerts?state=open", lambda alerts: alerts["items"][0].update(news))
    page.goto("/")
    for place in ("#state p", ".alert strong", "#plan .ring text"):
        expect(page.locator(place)).to_contain_text("no longer observed")
    expect(page.locator(".alert .summary span")).to_contain_text("Vs +15.2 %, 1.60 times")

    page.get_by_role("button", name="Evidence").click()
    page.locator("#evidence-chart .main-svg").first.wait_for()
    through, others = page.locator("#evidence-chart").evaluate("chart => chart.data")
    spans = mine.get(f"/v1/alerts/{alert['id']}/evidence")["items"]
    for trace, name in ((through, "through"), (others, "others")):
        assert trace["y"] == pytest.approx([1e3 * span[name] for span in spans if span[name] is not None])
    scores = [span["through"] / span["through_std"] for span in spans if span["through"] is not None]
    assert sum(scores[-5:]) < -4 * 5**0.5 and abs(sum(scores[:5])) < 3 * 5**0.5  # standard errors


@pytest.mark.parametrize(("z", "trend"), [("up", 270), ("down", 90)])
def test_health_gives_the_slow_axis_by_its_lower_end_and_only_if_it_is_clear(page, mine, z, trend):
    def foliate(status):
        for each, strength in zip(status["anisotropy"], (0.1, 0.01), strict=True):
            each.update(strength=strength, strength_std=0.005, slow_axis=[0.5, 0, 0.866])

    amended(page, mine, "/v1/status?", foliate)
    amended(page, mine, "/v1/site?", lambda site: site["grid"].update(z=z))
    page.goto("/#tab=health")
    rows = page.locator("#anisotropy tbody tr")
    expect(rows).to_contain_text([f"10.0 ± 0.5 %trend {trend}°, plunge 60°", "None is clear"])


def test_a_zone_that_is_mostly_unobserved_still_draws_a_clear_body(page):
    times = [format_time(time.time() - 600 * n) for n in (2, 1)]
    rest = {"change_std": 0.01, "detectable": 1, "events_per_hour": 5}
    items = [{"time": at, "change": size} | rest for at, size in zip(times, (0.02, 0.08), strict=True)]
    page.route("**/series?*", lambda route: route.fulfill(json={"items": items, "next": None}))
    page.goto("/#tab=zones")
    page.locator("#trends .main-svg").first.wait_for()
    traces = page.locator("#trends .chart").evaluate("chart => chart.data")
    assert next(each["y"] for each in traces if each.get("name") == "Strongest body") == [8, None]


def test_an_event_shows_its_twin_its_flags_and_its_later_place(page, mine):
    (event,) = take(mine.simulator, 1)
    for name in (event["id"], "reviewed"):
        mine.push([event | {"id": name}])

    def doubt(found):
        found["relocation"] = found["location"] | {"x": found["location"]["x"] + 12}
        found["location"]["flags"] = ["several_modes"]

    amended(page, mine, "/v1/events/reviewed?", doubt)
    page.goto("/#tab=events&event=reviewed")
    expect(page.locator("#event-facts .flag")).to_contain_text("mirror image")
    expect(page.locator("#event-facts dl")).to_contain_text("(moved 12.0)")
    expect(page.locator("#event-table [data-key=reviewed]")).to_contain_text("repeat")
    page.locator("#twin").get_by_role("button", name=event["id"]).click()
    expect(page.locator("#twin")).to_have_text("The same event as reviewed, which is not counted again.")


def test_an_alert_appears_by_itself_keeps_the_zoom_and_is_acknowledged(page, mine):
    before, after = mine.seen["rulers"]
    assert after == before and mine.seen["action"] == ACTION
    page.goto("/")
    (alert,) = mine.alerts("velocity_change")
    centred = f"centre={alert['x']:g},{alert['y']:g},{alert['z']:g}"
    # The map may be a poll ahead of the list, whose alert is then still where it was a batch ago.
    wait_for(
        lambda: page.locator(".alert .summary").click() or page.wait_for_timeout(300) or centred in page.url,
        "the map to be centred",
        30,
    )
    page.get_by_role("button", name="Acknowledge").focus()
    page.keyboard.press("Enter")
    sign(page, "Night shift", "Crew is out")
    expect(page.locator(".alert header b")).to_have_text("Acknowledged")
    notice = mine.get(f"/v1/alerts/{alert['id']}/history")["items"][-1]
    assert (notice["type"], notice["by"], notice["reason"]) == (
        "alert.acknowledged",
        "Night shift",
        "Crew is out",
    )

    page.get_by_role("button", name="Shelve").click()
    sign(page, "Night shift", "Known blast")
    expect(page.locator(".alert header b")).to_contain_text("Shelved until")
    expect(page.locator("#state h1")).to_have_text("Alarm")  # the rock has still changed
    mine.http.post(f"/v1/alerts/{alert['id']}/unshelve", json={"by": "Day shift"}).raise_for_status()


@pytest.mark.parametrize(("z", "field"), [("up", ""), ("down", "change")])
def test_a_change_is_drawn_at_its_coordinates_and_at_true_scale_in_all_three_views(page, mine, z, field):
    site = mine.get("/v1/site")
    site["grid"]["z"] = z  # it only tells which way is up: the planes are in mine coordinates either way
    page.route("**/v1/site?*", lambda route: route.fulfill(json=site))
    page.goto(f"/#hours=0&cut=2260,5120,-1180&field={field}")
    current(page, mine)
    expect(page.locator("#scale h2")).to_contain_text("Recent change" if field else "since the baseline")
    scales = []
    for pane, (u, v) in PANES.items():
        across, down = rulers(page, pane)
        image, lefts, tops = painted(page, pane)
        rows, columns = np.nonzero(image[:, :, 0] - image[:, :, 2] > 0.4)
        assert len(rows) > 500
        found = across(lefts[columns].mean()), down(tops[rows].mean())
        w, name = 3 - u - v, field or "change_since_baseline"
        plane = mine.get(f"/v1/model/{name}/plane", axis="xyz"[w], position=mine.change.centre[w])
        strong = np.nonzero((np.array(plane["values"], dtype=float) > 0.035) & plane["observed"])
        served = [
            np.take(plane[side], at).mean() for side, at in zip(("rows", "columns"), strong, strict=True)
        ]
        assert found == pytest.approx(served, abs=10)
        assert found == pytest.approx(
            [mine.change.centre[u], mine.change.centre[v]], abs=mine.change.radius / 2
        )
        scales += [across[1], down[1] if (v, z) == (2, "down") else -down[1]]
    assert scales[0] > 0
    assert scales == pytest.approx([scales[0]] * 6, rel=0.01)


def test_unobserved_rock_is_hatched_and_pointing_gives_values_and_moves_the_sections(page, mine):
    page.goto("/#hours=0&cut=2260,5120,-1180")
    current(page, mine)
    plane = mine.get("/v1/model/change_since_baseline/plane", axis="z", position=-1180)
    across, down = rulers(page, "plan")
    image, lefts, tops = painted(page, "plan")

    def pixel(x, y):
        return (across - x).roots[0], (down - y).roots[0]

    def patch(x, y):
        left, top = pixel(x, y)
        return image[np.ix_(abs(tops - top) < 4, abs(lefts - left) < 4)]

    assert not plane["observed"][1][15]
    assert patch(2020, 5300).max() < 0.92 and np.ptp(patch(2020, 5300)[:, :, 0]) > 0.08
    page.mouse.move(*pixel(2020, 5300))
    expect(page.locator("#tip strong")).to_have_text("Not observed")
    page.mouse.move(*pixel(2260, 5120))
    expect(page.locator("#tip strong")).to_have_text(f"+{100 * plane['values'][13][6]:.1f} %")

    page.mouse.click(*pixel(2100, 5200))
    expect(page.locator("#north figcaption")).to_contain_text("y = 5200")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#west figcaption")).to_contain_text("x = 2120")
    page.get_by_role("button", name="Vs", exact=True).click()
    page.wait_for_url(re.compile("field=vs"))
    page.reload()
    expect(page.locator("#readout")).to_contain_text(re.compile(r"3\d\d\d\sm/s.*at 2120, 5200"))


def test_the_past_is_marked_and_plays_back_to_the_present(page, mine):
    history = mine.get("/v1/model/history")["items"]
    page.goto("/#field=nonsense&zoom=NaN&cut=1,2&at=yesterday")
    current(page, mine)
    expect(page.locator("#plan g.ring")).to_have_count(1)
    page.locator("#moment").press("ArrowLeft")
    expect(page.locator("#map")).to_have_attribute("data-version", str(history[-2]["model_version"]))
    expect(page.locator("#note")).to_contain_text("Showing the past")
    expect(page.locator("#plan g.ring")).to_have_count(0)
    page.get_by_role("button", name="Play").click()
    current(page, mine)
    expect(page.locator("#note")).to_be_hidden()


def test_every_view_draws_its_data_and_markup_in_names_stays_text(page, mine):
    events = (mine.get(f"/v1/events/{each['id']}") for each in mine.get("/v1/events")["items"])
    event = next(each for each in events if SENSOR in [pick["sensor"] for pick in each["picks"]])

    def tab(name):
        page.locator("#tabs").get_by_role("button", name=name).click()

    def traces(chart):
        page.locator(f"{chart} .main-svg").first.wait_for(state="attached")
        return page.locator(chart).evaluate("chart => chart.data")

    page.goto("/")
    expect(page.locator("#plan .zone text")).to_have_text(ZONE)
    expect(page.locator("#state p")).to_contain_text(ZONE)
    expect(page.locator("#zone-list strong")).to_have_text(ZONE)

    tab("Zones")
    expect(page.locator("#trends h2")).to_contain_text(ZONE)
    mean = next(each for each in traces("#trends .chart") if each.get("name") == "Strongest body")
    assert mean["y"][-2] == pytest.approx(100 * mine.get("/v1/zones")["items"][0]["change"])

    tab("Health")
    expect(page.locator("#sensor-table td").first).to_have_text(SENSOR)
    initial, analysed, error, counts = traces("#fit")
    assert error["y"] == [0.5, 0.5] and sum(counts["y"]) > 250
    assert 0.3 < analysed["y"][-2] < initial["y"][-2]
    curves = mine.get("/v1/status")["pick_errors"]
    assert len(curves) >= 2
    for trace, curve in zip(traces("#pick-errors"), curves, strict=True):
        assert trace["y"] == pytest.approx(1e3 * np.array(curve["sigmas"]))
    factor = mine.get("/v1/sensors")["items"][0]["error_factor"]
    expect(page.locator("#sensor-table td").nth(4)).to_have_text(f"{factor:.2f}")
    expect(page.locator("#test .badge")).to_have_text("Cautious")

    tab("Events")
    page.get_by_label("Search by id").fill(event["id"][2:].upper())
    expect(page.locator("#event-table tbody tr")).to_have_count(1)
    page.get_by_role("button", name=event["id"]).click()
    expect(page.locator("#pick-table")).to_contain_text(SENSOR)
    (shell,) = traces("#ellipsoid")
    points = np.reshape([shell[axis] for axis in "xyz"], (3, -1))
    distances = np.sum(points * np.linalg.solve(event["location"]["covariance"], points), axis=0)
    assert distances == pytest.approx(7.815)
    assert sum(each["x"].count(None) for each in traces("#rays")[1:4]) == len(event["picks"])
    curve, number = next(
        (curve, number)
        for curve, each in enumerate(traces("#residuals"))
        for number, text in enumerate(each["text"])
        if "href" in text
    )
    page.evaluate("at => Plotly.Fx.hover('residuals', [at])", {"curveNumber": curve, "pointNumber": number})
    expect(page.locator("#residuals .hovertext")).to_contain_text(SENSOR)

    tab("3D")
    names = [each["name"].replace("\xa0", " ") for each in traces("#space-chart")]
    assert {"Change of +3.0 %", "Body of an alert", "Workings", "Events", "Sensors"} <= set(names)
    expect(page.locator("#space-chart canvas")).to_have_count(1)
    expect(page.locator("img, u, [href=x]")).to_have_count(0)


def test_a_chart_keeps_its_zoom_as_time_moves_on_until_a_double_click(page, mine):
    page.goto("/#tab=health")
    box = page.locator("#fit .nsewdrag").first.bounding_box()
    left, middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def read(part):
        return page.locator("#fit").evaluate(f"chart => chart.{part}")

    whole, counted = read("layout.xaxis.range"), sum(read("data[3].y"))
    page.mouse.move(left, middle)
    page.mouse.down()
    page.mouse.move(left + 200, middle, steps=3)
    page.mouse.up()
    zoomed = wait_for(lambda: (now := read("layout.xaxis.range")) != whole and now, "the zoom", 30)
    mine.push(take(mine.simulator, 3))
    wait_for(lambda: sum(read("data[3].y")) > counted, "the new events", 30)
    assert read("layout.xaxis.range") == zoomed
    page.mouse.dblclick(left, middle)
    wait_for(lambda: read("layout.xaxis.range")[1] > whole[1], "the whole span", 30)


def test_an_events_full_probability_is_asked_for_and_drawn(page, mine, tmp_path):
    mine.push(events := take(mine.simulator, 1))
    page.goto(f"/#tab=events&event={events[0]['id']}")
    page.get_by_role("button", name="Find the full probability").click()
    expect(page.locator("#cloud")).to_contain_text("The dots are the full probability", timeout=60_000)
    page.wait_for_function("() => document.getElementById('ellipsoid').data?.length === 2")
    drawn = page.evaluate("() => document.getElementById('ellipsoid').data[1].z")
    centre = mine.get(f"/v1/events/{events[0]['id']}")["location"]["z"]
    scatter = np.array(mine.get(f"/v1/probability/{events[0]['id']}")["scatter"])
    assert drawn == pytest.approx(scatter[:, 2] - centre)
    page.screenshot(path=tmp_path / "cloud.png")


def test_the_documentation_of_the_api_draws(page):
    page.goto("/docs")
    expect(page.locator(".opblock-summary-path", has_text="/v1/workings")).to_be_visible()


def test_stopped_processing_and_a_lost_connection_outrank_an_alarm(page, mine):
    page.goto("/")
    expect(page.locator("#state h1")).to_have_text("Alarm")
    for role, title in (("assimilator", "Not watching"), ("api", "Connection lost")):
        (process,) = mine.role(role)
        process.suspend()  # a hang, which unlike a crash gives the page no error to notice
        try:
            expect(page.locator("#state h1")).to_have_text(title)
            expect(page.locator("#state p")).to_contain_text("Last known alarm")
            expect(page.locator("#plan")).to_have_css("opacity", "0.55")
            assert page.title().startswith(title)
        finally:
            process.resume()
    expect(page.locator("#state h1")).to_have_text("Alarm")
    expect(page.locator("#plan")).to_have_css("opacity", "1")


def test_a_page_that_was_blocked_by_its_own_drawing_does_not_blame_the_connection(page):
    page.goto("/")
    expect(page.locator("#state h1")).to_have_text("Alarm")
    page.route("**/static/block", lambda route: time.sleep(7) or route.fulfill(body=""))
    title, blocked_ms = page.evaluate(
        """() => {
            const [began, wait] = [Date.now(), new XMLHttpRequest()];
            wait.open("GET", "static/block", false); // it blocks the page as a slow drawing does, at no cost
            wait.send();
            dispatchEvent(new Event("resize")); // which draws the banner before any answer can be heard
            return [document.querySelector("#state h1").textContent, Date.now() - began];
        }"""
    )
    assert title == "Alarm" and blocked_ms > 6500


@pytest.fixture
def token(mine):
    db = DataFolder(mine.data).db
    yield tokens.create(db, "wall", ["read"], 0.0)
    db.execute("DELETE FROM tokens")


def test_a_token_is_asked_for_and_one_that_may_only_read_cannot_act(page, token):
    page.goto("/")
    expect(page.locator("#state h1")).to_have_text("Token needed")
    page.get_by_label("Token", exact=True).fill("wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#token .error")).to_contain_text("Refused")
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")
    expect(page.locator("#state h1")).to_have_text("Alarm")
    page.locator(".alert .buttons button").first.click()
    sign(page, "Visitor", "Curious")
    expect(page.locator("#operate .error")).to_contain_text("lacks the scope 'operate'")
    assert token not in page.url
    forgive(page, "401", "403")


def test_accepting_a_change_needs_a_reason_and_ends_the_alarm(browser, mine, tmp_path):
    """It cannot be undone, so it is done to a copy of the mine."""
    assert run_here("backup", "--data", mine.data, "--out", tmp_path / "copy.tar").returncode == 0
    assert run_here("restore", tmp_path / "copy.tar", "--data", tmp_path / "data").returncode == 0
    with (
        Service(mine.site, tmp_path / "data", "--workers", 1) as copy,
        watched_page(browser, copy.wait().url) as page,
    ):
        (alert,) = copy.alerts("velocity_change")
        page.goto("/")
        page.get_by_role("button", name="Accept as the new normal").click()
        expect(page.locator("#accepting")).to_be_visible()
        sign(page, "Ground control", "")
        expect(page.locator("#operate [name=reason]:invalid")).to_be_focused()
        page.keyboard.insert_text("Destress blast")
        page.keyboard.press("Enter")
        expect(page.locator(f"[data-key='{alert['id']}']")).to_have_count(0)
        expect(page.locator("#state")).not_to_contain_text("Vp up")
        notice = copy.get(f"/v1/alerts/{alert['id']}/history")["items"][-1]
        assert (notice["type"], notice["by"]) == ("alert.accepted", "Ground control")
        assert notice["reason"] == "Destress blast"
        page.get_by_role("button", name="Show closed").click()
        expect(page.locator(f"[data-key='{alert['id']}'] header b")).to_have_text("Accepted")
