"""`demo`: a simulated mine, streamed into a real service, with a change planted in it."""

import signal
import socket
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from service.bind import is_loopback
from service.console.client import Client
from service.processes.supervisor import own_command, spawn
from stopewatch.errors import StopewatchError
from stopewatch.mine.site import load_site
from stopewatch.record import tokens
from stopewatch.record.folder import DataFolder
from stopewatch.simulation.picks import DIRTY, Simulator, write_example_site
from stopewatch.simulation.rock import Change
from stopewatch.simulation.workings import write_example_workings

_BEFORE, _MOST_AFTER, _AT_ONCE = 450, 300, 6
_QUIET, _PACE = 30, 1.0  # when watched: events shown before the change, and seconds from one to the next
_ZONES = """
[alerts]
model_lag_minutes = 1500  # the demo replays the last day, and must count as watching meanwhile
caution_action = "Tell the shift supervisor and the geotechnical engineer."
alarm_action = "Hold work in the area until the geotechnical engineer has reviewed it."

[[zones]]
name = "West stopes"
box = { min = [2100.0, 5080.0, -1300.0], max = [2400.0, 5360.0, -980.0] }

[[zones]]
name = "East stopes"
box = { min = [2400.0, 5080.0, -1300.0], max = [2700.0, 5360.0, -980.0] }
"""


def demo(args: Namespace) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="stopewatch-demo-") as name:
        site_file, port = write_example_site(Path(name), seed=3, extra=_ZONES), args.port or _free_port()
        write_example_workings(Path(name) / "workings.dxf")
        site_file.write_text('workings = "workings.dxf"\n' + site_file.read_text())
        data, token = Path(name) / "data", None
        if not is_loopback(args.host):
            with DataFolder(data, create=True).writing() as db:
                token = tokens.create(db, "demo", list(tokens.SCOPES), time.time())
            _say(f"The dashboard will ask for this token: {token}")
        command = own_command("serve", site_file, "--data", data, "--host", args.host, "--port", port)
        service = spawn([*command, "--log-level", "error"])
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(args.host, args.host)
        try:
            _run(
                service, site_file, f"http://{f'[{host}]' if ':' in host else host}:{port}", token, args.exit
            )
        except KeyboardInterrupt:
            print()
        finally:
            service.terminate()
            service.wait()
    return 0


def _free_port() -> int:
    """8000 if it is free."""
    try:
        probe = socket.create_server(("127.0.0.1", 8000))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return probe.getsockname()[1]


def _say(text: str, *, passing: bool = False) -> None:
    on_terminal = sys.stdout.isatty()
    print("\r\033[K" * on_terminal + text, end="" if passing and on_terminal else "\n", flush=True)


def _run(
    service: subprocess.Popen[bytes], site_file: Path, url: str, token: str | None, then_exit: bool
) -> None:
    _say(f"Starting the service on a simulated mine ({site_file}). The first start compiles its kernels.")
    start = datetime.now(UTC) - timedelta(hours=24 if then_exit else 19)  # watched, it ends near the present
    simulator = Simulator(load_site(site_file), seed=3, time=start, dirt=DIRTY)
    _wait_until_ready(service, url)
    client = Client(url, token)
    _say(f"Ready. Open the dashboard: {url}/")
    _say(f"The API and its documentation: {url}/docs")

    def stream(count: int, pace: float = 0.0) -> None:
        """All at once, or for someone who watches, an event every `pace` seconds."""
        events = [simulator.next().event for _ in range(count)]
        if pace and not then_exit:
            for event in events:
                client.send([event])
                time.sleep(pace)
        else:
            client.send(events)
        client.drain()

    for sent in range(30, _BEFORE + 1, 30):
        if (last := sent > _BEFORE - _QUIET) and not then_exit:
            _say(f"Replaying a quiet hour. In {_QUIET * _PACE:.0f} s the rock will change: watch {url}/")
        stream(30, _PACE * last)
        _say(
            f"  learning the rock: {sent} of {_BEFORE} events, {len(_changes(client))} velocity alerts",
            passing=True,
        )
    change = Change(simulator.busiest_place(), 50.0, 0.10)
    simulator.plant(change)
    _say("Planting a change, which the service is not told of.")
    sent = 0
    while not _changes(client):
        if sent >= _MOST_AFTER:
            raise StopewatchError(f"no alert came within {sent} events of the change")
        stream(_AT_ONCE, _PACE)
        sent += _AT_ONCE
        _say(f"  {sent} events since the change", passing=True)
    _say(f"ALERT after {sent} events: {_changes(client)[0]['message']}")
    stream(90, _PACE / 3)
    _compare(change, _changes(client)[0])
    if then_exit:
        return
    _say(f"Still serving at {url}/ and sending events. Ctrl-C stops it.")
    while True:
        event = simulator.next().event
        time.sleep(max(0.5, (simulator.time - datetime.now(UTC)).total_seconds()))
        client.send([event])


def _wait_until_ready(service: subprocess.Popen[bytes], url: str) -> None:
    impatient, began = Client(url, patience=0), time.monotonic()
    while service.poll() is None:
        try:
            impatient.get("/health/ready")
        except StopewatchError:
            _say(f"  starting, {time.monotonic() - began:.0f} s", passing=True)
            time.sleep(0.5 if sys.stdout.isatty() else 2)
        else:
            return
    raise StopewatchError("the service did not start")


def _changes(client: Client) -> list[dict[str, Any]]:
    return client.get("/v1/alerts", kind="velocity_change")["items"]


def _compare(change: Change, alert: dict[str, Any]) -> None:
    found = (alert["x"], alert["y"], alert["z"])
    _say(f"{'90 events later':<16}{'x':>8}{'y':>8}{'z':>8}{'radius':>8}{'change':>9}")
    for label, centre, radius, amount in (
        ("  planted", change.centre, change.radius, change.amount),
        ("  alert", found, alert["radius"], alert["change"]),
    ):
        _say(f"{label:<16}" + "".join(f"{value:8.0f}" for value in (*centre, radius)) + f"{amount:+9.1%}")
    _say(f"The alert is {np.linalg.norm(np.subtract(found, change.centre)):.0f} m from the planted centre.")
