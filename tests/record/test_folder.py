import json
import os
import re
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest

from stopewatch import StopewatchError
from stopewatch.record import folder as folders
from stopewatch.record.folder import DataFolder, Taken, write_stream, write_whole


def test_two_writers_with_one_process_id_do_not_share_a_file(tmp_path):
    def parts():
        yield b"first, "
        write_whole(tmp_path / "file", b"another writer's")
        yield b"whole"

    write_stream(tmp_path / "file", parts())
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("file", b"first, whole")]


def test_a_role_is_held_until_its_process_is_killed(tmp_path):
    folder = DataFolder(tmp_path, create=True)
    hold = (
        "import sys, pathlib, stopewatch.record.folder as f; held = f.DataFolder(pathlib.Path(sys.argv[1]))"
    )
    command = [sys.executable, "-c", f"{hold}; held.lock('api'); print(flush=True); input()", tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(Taken, match="another api is already running"):
            folder.lock("api", 0.1)
        other.kill()
    folder.lock("api").close()


def test_too_old_an_sqlite_is_named_and_no_statement_needs_a_newer_one(tmp_path, monkeypatch):
    newer = re.compile(
        r"RETURNING|DROP COLUMN|MATERIALIZED|\) STRICT|->>|FILTER \(|OVER \(|NULLS (FIRST|LAST)|json_\w+\("
    )
    scripts = [path for path in Path(folders.__file__).parent.rglob("*") if path.suffix in (".py", ".sql")]
    assert len(scripts) > 20 and not [path.name for path in scripts if newer.search(path.read_text())]
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    with pytest.raises(StopewatchError, match=r"3\.24 is needed"):
        DataFolder(tmp_path, create=True)


def test_a_folder_is_not_migrated_under_a_running_service(tmp_path, monkeypatch):
    (beat := DataFolder(tmp_path, create=True).run / "heartbeat.json").touch()
    monkeypatch.setattr(folders, "FORMAT", folders.FORMAT + 1)
    threading.Timer(0.5, os.utime, [beat]).start()
    with pytest.raises(StopewatchError, match="an older Stopewatch is running"):
        DataFolder(tmp_path)


def test_a_newer_format_is_refused_untouched(tmp_path):
    DataFolder(tmp_path, create=True).db.close()
    (tmp_path / "format.json").write_text(json.dumps({"stopewatch_format": folders.FORMAT + 1}))
    before = {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in tmp_path.rglob("*")
    }
    with pytest.raises(StopewatchError, match="upgrade Stopewatch"):
        DataFolder(tmp_path, create=True)
    assert before == {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in before
    }


def test_a_migration_runs_once_and_whole_or_not_at_all(tmp_path, monkeypatch):
    def migrate(db, path):
        db.execute("CREATE TABLE added (x)")
        if (path / "fail").exists():
            raise OSError("interrupted")

    DataFolder(tmp_path, create=True).db.close()
    monkeypatch.setitem(folders.MIGRATIONS, folders.FORMAT, migrate)
    monkeypatch.setattr(folders, "FORMAT", folders.FORMAT + 1)
    (tmp_path / "fail").touch()
    with pytest.raises(StopewatchError, match="interrupted"):
        DataFolder(tmp_path)
    (tmp_path / "fail").unlink()
    DataFolder(tmp_path)
    with closing(sqlite3.connect(DataFolder(tmp_path).record)) as db:
        assert db.execute("SELECT count(*) FROM added").fetchone() == (0,)
    assert json.loads((tmp_path / "format.json").read_text()) == {"stopewatch_format": folders.FORMAT}
