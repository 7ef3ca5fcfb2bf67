"""What MkDocs takes from outside this folder: the README, the deployment files and the references."""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import stopewatch
from service.cli import build_parser

ROOT = Path(__file__).parents[1]
_HELP_COLUMNS = 100


def on_files(files: Files, config: Any) -> Files:
    for path in sorted((ROOT / "deploy").iterdir()):
        files.append(File.generated(config, f"deploy/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    if markdown.startswith("<!-- readme -->"):
        return re.sub(r"\]\(docs/", "](", (ROOT / "README.md").read_text())
    markdown = markdown.replace("](../deploy/", "](deploy/")
    if "<!-- commands -->" in markdown:
        return markdown + "\n".join(_commands(build_parser()))
    if "<!-- library -->" in markdown:
        return markdown + "\n".join(map(_entry, stopewatch.__all__))
    return markdown


def _commands(parser: argparse.ArgumentParser) -> Iterator[str]:
    groups = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    if not groups:
        parser.formatter_class = lambda prog: argparse.HelpFormatter(prog, width=_HELP_COLUMNS)
        yield f"\n## {parser.prog.removeprefix('stopewatch ')}\n\n```text\n{parser.format_help()}```"
    for group in groups:
        for command in group.choices.values():
            yield from _commands(command)


def _entry(name: str) -> str:
    only_its_name = "    options:\n      members: [name]\n      merge_init_into_class: false\n"
    return f"\n::: stopewatch.{name}\n" + only_its_name * (name == "Site")
