"""Commands in this process, for the tests that need no new interpreter."""

from importlib import import_module

from service.cli import build_parser


def run_here(*arguments: object) -> None:
    """What the user must put right is raised, and not printed."""
    args = build_parser().parse_args([str(argument) for argument in arguments])
    module, function = args.target.split(".")
    assert getattr(import_module(f"service.commands.{module}"), function)(args) == 0
