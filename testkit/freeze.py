"""Make the frozen data folder of a release: `python -m testkit.freeze tests/stored/format-3`.

It is made once, when a format is released, and never again. The service is the one that is installed, or that
PYTHONPATH names, so an earlier release can be frozen too.
"""

import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from stopewatch.mine.site import load_site
from stopewatch.record.relocations import LATER_EVENTS
from stopewatch.simulation.picks import Simulator, write_example_site
from stopewatch.simulation.rock import Change
from testkit.harness import Service, run, wait_for
from testkit.simulators.stopes import take

_SETTINGS = "[ensemble]\nmembers = 30\n\n[alerts]\nmagnitude = 1.0\n"
_LASTING = ("id", "kind", "state", "level", "active", "raised")  # of an alert; its sizes are estimated afresh


def freeze(out: Path) -> None:
    """The folder has a token, an amendment, a standing change, a sensor's fault, and steps to replay."""
    if out.exists():
        raise SystemExit(f"{out} exists, and a frozen folder is never made again")
    with tempfile.TemporaryDirectory() as scratch:
        path = write_example_site(Path(scratch), sensors=14, shape=(9, 9, 9), spacing=40.0, extra=_SETTINGS)
        with Service(path, Path(scratch, "data"), "--workers", 1) as service:
            expected = _fill(service.wait(), Simulator(load_site(path), seed=4))
            run("backup", "--data", service.data, "--out", Path(scratch, "backup.tar")).check_returncode()
        out.mkdir(parents=True)
        for name in ("site.toml", "sensors.csv"):
            shutil.copy(Path(scratch, name), out)
        with (
            tarfile.open(Path(scratch, "backup.tar")) as plain,
            tarfile.open(out / "backup.tar.gz", "w:gz") as zipped,
        ):
            for member in plain:
                zipped.addfile(member, plain.extractfile(member))
    (out / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


def _fill(service: Service, simulator: Simulator) -> dict[str, Any]:
    scopes = [word for scope in ("ingest", "read", "operate") for word in ("--scope", scope)]
    token = run("token", "create", "frozen", *scopes, "--data", service.data).stdout.split()[0]
    service.http.headers["Authorization"] = f"Bearer {token}"
    first, *others = take(simulator, 110)
    service.push([first | {"magnitude": 1.5}, *others])
    sensor = {"id": "n", "kind": "add_sensor", "sensor": "N", "x": 2200, "y": 5100, "z": -1200}
    service.http.post("/v1/amendments", json=sensor).raise_for_status()
    paths = [f"/v1/events/{first['id']}", "/v1/amendments", "/v1/model/history"]
    paths.append(f"/v1/alerts/{service.alerts('large_event')[0]['id']}")

    if json.loads((service.data / "format.json").read_text())["stopewatch_format"] >= 3:
        paths += _accept_a_change_and_send_a_twin(service, simulator, first)
    else:
        simulator.plant(Change(simulator.busiest_place(), 70, 0.12))
    simulator.clock_errors = {"S05": 0.008}
    for _ in range(7):
        service.push(take(simulator, 10))

    alerts = service.alerts("velocity_change") + service.alerts("sensor_fault")
    standing = [alert for alert in alerts if alert["active"]]
    assert sorted(alert["kind"] for alert in standing) == ["sensor_fault", "velocity_change"], standing
    answers = {path: service.get(path) for path in paths}
    answers["/v1/status"] = {"events": service.get("/v1/status")["events"]}
    answers |= {f"/v1/alerts/{alert['id']}": {key: alert[key] for key in _LASTING} for alert in standing}
    return {
        "token": token,
        "answers": answers,
        "vp": service.field("vp")[::4, ::4, ::4].astype(float).round(1).tolist(),
        "next": simulator.next().event,
        "standing": [alert["id"] for alert in standing],
        "later": take(simulator, 30),
    }


def _accept_a_change_and_send_a_twin(
    service: Service, simulator: Simulator, first: dict[str, Any]
) -> list[str]:
    """Returns the routes that tell of them. The rock then changes again, and the first event is relocated."""
    simulator.plant(Change(simulator.busiest_place(), 70, 0.24))
    simulator.growth = 0.5
    for _ in range(6):
        service.push(events := take(simulator, 10))
    (alert,) = service.alerts("velocity_change")
    path = f"/v1/alerts/{alert['id']}"
    service.http.post(f"{path}/accept", json={"by": "an engineer", "reason": "Expected."}).raise_for_status()
    start = first["picks"][0]
    service.push([{"id": f"bare{n}", "picks": [start]} for n in range(LATER_EVENTS - 160)])
    service.push([events[-1] | {"id": "twin"}])
    wait_for(lambda: service.get(f"/v1/events/{first['id']}")["relocation"], "a relocation")
    simulator.growth = 1.0
    return [path, f"{path}/history", f"{path}/evidence", "/v1/events/twin"]


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
