"""The manual's pictures of the dashboard, from a real service on a simulated mine with a planted change."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from service.commands.demo import _ZONES
from stopewatch.mine.site import load_site
from stopewatch.simulation.picks import DIRTY, Simulator, write_example_site
from stopewatch.simulation.rock import Change
from stopewatch.simulation.stopes import take
from stopewatch.simulation.workings import write_example_workings
from trials.harness import Service

DOCS = Path(__file__).parents[1] / "docs"
_BEFORE, _AFTER, _AN_HOUR = 450, 110, 30  # events
_SITE = _ZONES.replace("[alerts]\n", "[alerts]\nassimilator_seconds = 900\n")  # a first start may compile


@contextmanager
def changed_mine(folder: Path) -> Iterator[Service]:
    site = write_example_site(folder, seed=3, extra=_SITE)
    site.write_text('workings = "workings.dxf"\n' + site.read_text())
    write_example_workings(folder / "workings.dxf")
    start = datetime.now(UTC) - timedelta(hours=(_BEFORE + _AFTER) / _AN_HOUR)
    simulator = Simulator(load_site(site), seed=3, events_per_hour=_AN_HOUR, time=start, dirt=DIRTY)
    with Service(site, folder / "data", "--workers", 1) as service:
        service.wait(seconds=900).push(take(simulator, _BEFORE))
        simulator.plant(Change(simulator.busiest_place(), 50.0, 0.10))
        service.push(take(simulator, _AFTER))
        yield service


def photograph(page: Page, url: str) -> None:
    page.goto(url)
    page.wait_for_selector("#plan .ring")
    page.wait_for_timeout(2000)  # for the workings
    page.screenshot(path=DOCS / "dashboard.png")
    page.get_by_role("button", name="Evidence").click()
    page.wait_for_selector("#evidence-chart .point")
    page.locator("#evidence").screenshot(path=DOCS / "pictures" / "evidence.png")


def main() -> None:
    if not (program := shutil.which("chromium")):
        raise SystemExit("chromium is not installed")
    with (
        tempfile.TemporaryDirectory() as scratch,
        changed_mine(Path(scratch)) as service,
        sync_playwright() as playwright,
    ):
        page = playwright.chromium.launch(executable_path=program).new_page(
            viewport={"width": 1600, "height": 900}, color_scheme="dark", reduced_motion="reduce"
        )
        photograph(page, service.url)


if __name__ == "__main__":
    main()
