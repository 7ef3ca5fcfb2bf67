"""Installs that lack something: POSIX, numba, a home, or the right to write."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from stopewatch import kernel_cache

PACKAGE = Path(kernel_cache.__file__).parent
STORED = Path(__file__).parents[1] / "stored" / "format-1"
POSIX = ("fcntl", "resource", "pwd", "grp", "termios")
# psutil chooses its own half by the system, so it is loaded first.
WITHOUT = """
import sys, psutil
sys.modules.update(dict.fromkeys({blocked!r}))
from importlib import import_module
from service.cli import build_parser, main

def run(*words):
    sys.argv[1:] = words
    try:
        main()
    except SystemExit as end:
        assert not end.code, words
"""


def without(blocked, script, folder):
    shutil.copytree(STORED, folder, dirs_exist_ok=True)
    command = [sys.executable, "-c", WITHOUT.format(blocked=blocked) + script]
    done = subprocess.run(
        command,
        cwd=folder,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": str(PACKAGE.parent)},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_commands_that_compute_nothing_need_neither_numba_nor_posix(tmp_path):
    script = """
run("restore", "backup.tar.gz", "--data", "data")
run("token", "create", "wall", "--scope", "read", "--data", "data")
run("retry", "--data", "data", "--all")
run("backup", "--data", "data", "--out", "again.tar")
for kind, out in (("model", "m.vti"), ("events", "e.csv"), ("events", "e.xml"), ("report", "r.html")):
    run("export", kind, "site.toml", "--data", "data", "--out", out)
run("plot", "site.toml", "--data", "data", "--out", "p.png")
import_module("service.commands.send")
"""
    without((*POSIX, "numba", "fastapi"), script, tmp_path)
    assert all(
        (tmp_path / name).stat().st_size > 500 for name in ("again.tar", "m.vti", "e.csv", "r.html", "p.png")
    )


def test_the_library_and_every_command_that_needs_no_service_import_without_posix(tmp_path):
    script = """
from pathlib import Path
import service, stopewatch
for path in Path(stopewatch.__file__).parent.rglob("[a-z]*.py"):
    import_module(".".join(path.relative_to(Path(stopewatch.__file__).parents[1]).with_suffix("").parts))
for path in Path(service.__file__).parent.glob("commands/[a-z]*.py"):
    if path.stem not in ("api", "compute", "serve", "demo"):
        print(import_module(f"service.commands.{path.stem}").__name__)
run("simulate", "site.toml", "--events", "3", "--out", "events.jsonl")
run("locate", "site.toml", "events.jsonl", "--out", "located.csv")
"""
    assert "service.commands.tomography" in without(POSIX, script, tmp_path)
    assert len((tmp_path / "located.csv").read_text().splitlines()) == 4


def test_a_change_to_a_called_kernel_or_to_a_constant_is_never_run_as_old_machine_code(tmp_path):
    (package := tmp_path / "stopewatch").mkdir()
    shutil.copy(PACKAGE / "kernel_cache.py", package)
    kernel = "from numba import njit\nfrom stopewatch.{}\n@njit(cache=True)\ndef {}():\n    return {}\n"
    (package / "__init__.py").write_text("from stopewatch.kernel_cache import choose_cache\nchoose_cache()\n")
    (package / "outer.py").write_text(kernel.format("inner import inner", "outer", "inner()"))
    (package / "inner.py").write_text(kernel.format("limits import LIMIT", "inner", "LIMIT"))
    answers = []
    for limit in ("1", "22"):
        (package / "limits.py").write_text(f"LIMIT = {limit}")
        command = [sys.executable, "-c", "from stopewatch.outer import outer; print(outer())"]
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        answers.append(subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True).stdout)
    assert answers == ["1\n", "22\n"] and len(list((tmp_path / "cache").rglob("outer*.nbi"))) == 2
    key = kernel_cache.source_key(package)
    (package / "other.py").write_text("UNRELATED = 1")
    assert kernel_cache.source_key(package) == key
    (package / "inner.py").write_text(kernel.format("limits import LIMIT", "inner", "LIMIT + 1"))
    assert kernel_cache.source_key(package) != key


def test_this_process_keeps_its_kernels_under_their_key():
    from stopewatch.traveltime.eikonal import solve

    assert kernel_cache.source_key() in solve.stats.cache_path


@pytest.mark.parametrize("squatted", [False, True])
def test_with_nowhere_else_to_write_the_cache_is_a_private_temporary_folder(tmp_path, monkeypatch, squatted):
    (tmp_path / "file").touch()  # nothing can be made under it, even by root
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path / "file")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setitem(sys.modules, "numba", None)
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file"))
    usual = tmp_path / f"stopewatch-cache-{os.getuid()}"
    if squatted:
        usual.mkdir()
        usual.chmod(0o777)
    kernel_cache.choose_cache()
    home = Path(os.environ["NUMBA_CACHE_DIR"]).parent
    assert (home.parent, home.stat().st_mode & 0o777, home != usual) == (tmp_path, 0o700, squatted)
