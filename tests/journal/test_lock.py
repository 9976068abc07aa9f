"""Locks and syncs on other systems, which fail here as their manuals say that they do."""

import errno
import fcntl
import os

import pytest

import asyncdfo
from asyncdfo import RunFolderError
from asyncdfo._journal import lock
from asyncdfo.events import Notice
from tests.support import Log, assert_same_run, bowls


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def fail_to_sync(monkeypatch, path, number):
    def fsync(descriptor, fsync=os.fsync):
        (failing(number) if os.path.samestat(os.fstat(descriptor), path.stat()) else fsync)(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)


def test_no_file_that_is_read_is_locked_since_smb_would_bar_its_readers(tmp_path):
    locked = set()

    def look(iterate):
        for path in tmp_path.iterdir():
            with open(path, "rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    locked.add(path.name)

    asyncdfo.solve(bowls(), folder=tmp_path, callback=look, max_evals=15)
    assert locked == {"journal.lock"}


def test_a_running_first_release_keeps_its_folder(tmp_path):
    asyncdfo.solve(bowls(), folder=tmp_path, max_evals=5)
    with open(tmp_path / "journal.jsonl", "ab") as journal:
        fcntl.flock(journal, fcntl.LOCK_EX)
        with pytest.raises(RunFolderError, match="Another process"):
            asyncdfo.resume(tmp_path, bowls(), max_evals=300)
    assert asyncdfo.resume(tmp_path, bowls(), max_evals=300).success


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_without_locks_each_sitting_runs_with_a_notice(tmp_path, monkeypatch, number):
    def notices(log):
        return [
            each.text for each in log.of(Notice) if f"gives no locks ({os.strerror(number)})" in each.text
        ]

    asyncdfo.solve(bowls(), folder=tmp_path / "locked", on_event=(log := Log()), max_evals=5)
    assert not notices(log)
    monkeypatch.setattr(fcntl, "flock", failing(number))
    asyncdfo.solve(bowls(), folder=tmp_path / "open", on_event=(log := Log()), max_evals=5)
    assert len(notices(log)) == 1
    assert asyncdfo.resume(tmp_path / "locked", bowls(), on_event=(log := Log()), max_evals=300).success
    assert len(notices(log)) == 1


@pytest.mark.parametrize(
    ("name", "number", "words"),
    [
        ("journal.lock", errno.EIO, "The lock of .* was lost"),
        ("journal.lock", errno.ESTALE, "The lock of .* was lost"),
        ("journal.jsonl", errno.EIO, "Check the disk or its file server"),
    ],
)
def test_trouble_with_a_file_server_is_not_called_a_full_disk(tmp_path, monkeypatch, name, number, words):
    with monkeypatch.context() as patch, pytest.raises(RunFolderError, match=words) as caught:
        patch.setattr(lock, "CONFIRM_AFTER", 0)
        asyncdfo.solve(
            bowls(), folder=tmp_path, callback=lambda _: fail_to_sync(patch, tmp_path / name, number)
        )
    assert "room" not in str(caught.value)
    assert_same_run(asyncdfo.resume(tmp_path, bowls()), asyncdfo.solve(bowls()))


@pytest.mark.parametrize("offered", [True, False])
def test_macos_empties_the_drives_cache_where_it_can(tmp_path, monkeypatch, offered):
    full, plain = [], []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(
        fcntl, "fcntl", (lambda _, code: full.append(code)) if offered else failing(errno.ENOTSUP)
    )
    monkeypatch.setattr(os, "fsync", plain.append)
    asyncdfo.solve(bowls(1), folder=tmp_path, max_evals=10)
    assert len(full if offered else plain) >= 10 and set(full) <= {51}
