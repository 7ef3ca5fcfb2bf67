"""The `stopewatch` command. It only parses: each command's module is imported when it is run."""

import argparse
import gc
import os
import sqlite3
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from service import logs
from service.arguments import files, imaging, proving
from service.arguments.common import Parser, after, command, data, site, span, sphere, within
from service.arguments.plot import add_plot
from service.arguments.site import add_amend, add_set_up
from stopewatch.errors import FATAL, StopewatchError


def _queue(parser: Parser, required: bool = False) -> None:
    url = os.environ.get("STOPEWATCH_REDIS_URL") or None
    parser.add_argument(
        "--redis", metavar="URL", default=url, required=required and not url, help="or STOPEWATCH_REDIS_URL"
    )
    namespace = os.environ.get("STOPEWATCH_NAMESPACE", "stopewatch")
    parser.add_argument(
        "--namespace", default=namespace, help="for services that share a Redis; or STOPEWATCH_NAMESPACE"
    )


def _logging(parser: Parser, default: str = "info") -> None:
    level = os.environ.get("STOPEWATCH_LOG_LEVEL", default)
    parser.add_argument("--log-level", choices=["debug", "info", "warning", "error"], default=level)


def _role(parser: Parser) -> None:
    _queue(parser, required=True)
    _logging(parser)


def _http(parser: Parser) -> None:
    parser.add_argument(
        "--host", default="127.0.0.1", help="anything but loopback needs a token (default %(default)s)"
    )
    parser.add_argument("--port", type=within(int, 1, 65535), default=8000, help="default %(default)s")
    parser.add_argument("--tls-cert", type=Path, metavar="FILE", help="serve HTTPS with this PEM certificate")
    parser.add_argument("--tls-key", type=Path, metavar="FILE")


def _workers(parser: Parser) -> None:
    parser.add_argument("--workers", type=within(int, 0), help="default: one a core, up to 8")


def _add_service(commands: Any) -> None:
    command(
        commands,
        "serve",
        "serve.serve",
        "Run the whole service.",
        site,
        data,
        _http,
        _workers,
        _queue,
        _logging,
    )
    command(commands, "api", "api.api", "Run only the API.", site, data, _http, _role)
    command(commands, "assimilator", "compute.assimilator", "Run only the assimilator.", site, data, _role)
    worker = command(
        commands, "worker", "compute.worker", "Run one compute worker; it needs only Redis.", _role
    )
    worker.add_argument("--cache", type=Path, metavar="DIR", help="for tables (default ~/.cache/stopewatch)")
    worker.add_argument("--shared-cache", type=Path, help=argparse.SUPPRESS)


def _add_trials(commands: Any) -> None:
    demo = command(commands, "demo", "demo.demo", "Watch the service find a change in a simulated mine.")
    demo.add_argument("--port", type=within(int, 1, 65535), help="default 8000, or any free one")
    demo.add_argument("--host", default="127.0.0.1", help="beyond loopback, it makes a token and prints it")
    demo.add_argument("--exit", action="store_true", help="stop after the alert")
    simulate = command(commands, "simulate", "simulate.simulate", "Ask what a site's array could see.", site)
    simulate.add_argument("--events", type=within(int, 1), default=600, help="default %(default)s")
    simulate.add_argument(
        "--rate", type=within(float, 0.01, 1e6), default=30.0, help="events an hour (default 30)"
    )
    sphere(simulate, "--change", "plant a sphere; 0.1 is +10 %%")
    after(simulate)
    simulate.add_argument("--dirty", action="store_true", help="add mispicks and false triggers")
    simulate.add_argument(
        "--working", action="store_true", help="a working mine's rock, picks and seismicity"
    )
    simulate.add_argument("--anisotropy", type=within(float, 0, 0.3), default=0.0, help="of P; 0.1 is 10 %%")
    simulate.add_argument("--seed", type=within(int, 0), default=0)
    simulate.add_argument(
        "--out", type=Path, metavar="F.jsonl", help="write the events instead of analysing them"
    )


def _add_upkeep(commands: Any) -> None:
    token = commands.add_parser("token", help="Make, list and revoke access tokens.").add_subparsers(
        required=True, metavar="ACTION"
    )
    create = command(token, "create", "admin.create_token", "Make a token, and print it once.", data)
    create.add_argument("name")
    create.add_argument(
        "--scope",
        choices=["ingest", "read", "operate"],
        action="append",
        required=True,
        help="repeat for more",
    )
    command(token, "revoke", "admin.revoke_token", "Revoke a token, with effect at once.", data).add_argument(
        "name"
    )
    command(token, "list", "admin.list_tokens", "List the tokens' names and scopes.", data)

    backup = command(
        commands, "backup", "admin.backup", "Back a data folder up, also while it is in use.", data
    )
    backup.add_argument("--out", type=Path, required=True, metavar="FILE")
    restore = command(commands, "restore", "admin.restore", "Restore a backup into a new data folder.", data)
    restore.add_argument("backup", type=Path, metavar="FILE")
    rebuild = command(
        commands,
        "rebuild",
        "serve.rebuild",
        "Replay the events, with new settings, into a new folder.",
        site,
        data,
    )
    rebuild.add_argument("--out", type=Path, required=True, metavar="DIR", help="name it again to resume")
    rebuild.add_argument(
        "--since", metavar="TIME", help="earlier events keep their results, and are not replayed"
    )
    rebuild.set_defaults(redis=None, namespace="stopewatch", workers=None, log_level="error")
    retry = command(commands, "retry", "admin.retry", "Give rejected events another turn.", data, span)
    retry.add_argument("ids", nargs="*", metavar="ID", help="default: those whose processing failed")
    retry.add_argument("--all", action="store_true", help="also those that were rejected for their picks")
    doctor = command(
        commands, "doctor", "doctor.doctor", "Check the site, data, queue and ttcrpy.", site, _queue
    )
    doctor.add_argument("--data", type=Path, metavar="DIR")
    test = command(
        commands, "test-webhook", "admin.test_webhook", "Send a test message to the site's webhooks.", site
    )
    test.add_argument("--name", help="only this one")


_OBJECTS_A_COLLECTION = 50_000  # the default of 700 spends a sixth of a start on collecting nothing


def build_parser() -> Parser:
    parser = Parser(
        prog="stopewatch",
        description="Seismic velocity monitoring for underground mines.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("stopewatch"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (
        add_set_up,
        _add_trials,
        files.add,
        imaging.add,
        proving.add,
        add_plot,
        _add_service,
        add_amend,
        _add_upkeep,
    ):
        add(commands)
    return parser


def main() -> NoReturn:
    """Exits with 2 for what the user must put right, and with 1 for what may pass."""
    args = build_parser().parse_args()
    # Processes and the analysis's own threads share out the cores. Libraries' pools would only fight them.
    for pool in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{pool}_NUM_THREADS"] = "1"
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    logs.configure(args.command, getattr(args, "log_level", "warning"))
    module, function = args.target.split(".")
    try:
        status = getattr(import_module(f"service.commands.{module}"), function)(args)
    except (StopewatchError, OSError, sqlite3.DatabaseError) as error:
        print(f"stopewatch {args.command}: {logs.printable(str(error))}", file=sys.stderr)
        status = FATAL if isinstance(error, StopewatchError) else 1
    except KeyboardInterrupt:
        status = 130
    sys.exit(status)
