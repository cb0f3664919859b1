import os
import stat
import sys
from types import SimpleNamespace

import pytest

from sweep_stim._base import files
from sweep_stim._base.files import check_outputs, replacing


def other_name(path, kind):
    alias = path.with_name("alias")
    if kind == "link":
        alias.symlink_to(path)
    elif kind == "hard link":
        os.link(path, alias)
    elif kind == "linked folder":
        alias.symlink_to(path.parent)
        return alias / path.name
    elif kind == "missing folder":
        return alias / ".." / path.name
    else:
        return os.path.relpath(path)
    return alias


@pytest.mark.parametrize("kind", ["link", "hard link", "linked folder", "missing folder", "relative"])
def test_an_output_may_not_be_an_input_under_another_name(tmp_path, kind):
    (tmp_path / "shots").write_text("1\n")
    with pytest.raises(ValueError, match=r"--out .* is the same file as --in"):
        check_outputs(outputs=[("--out", other_name(tmp_path / "shots", kind))], inputs=[("--in", tmp_path / "shots")])


@pytest.mark.parametrize("kind", ["link", "linked folder", "relative"])
def test_two_outputs_may_not_be_one_new_file(tmp_path, kind):
    with pytest.raises(ValueError, match=r"--plot .* is the same file as --csv"):
        check_outputs(outputs=[("--csv", tmp_path / "new"), ("--plot", other_name(tmp_path / "new", kind))])


def test_an_open_file_counts_as_an_input_but_a_device_does_not(tmp_path):
    (tmp_path / "shots").write_text("1\n")
    check_outputs(outputs=[("a", os.devnull), ("b", os.devnull), ("c", None)], inputs=[("d", os.devnull)])
    with open(tmp_path / "shots") as file, pytest.raises(ValueError, match="same file as standard input"):
        check_outputs(outputs=[("--out", tmp_path / "shots")], inputs=[("standard input", file.fileno())])


@pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX permissions.")
@pytest.mark.parametrize("old_mode", [None, 0o600, 0o444, 0o664])
def test_a_replaced_file_has_the_usual_permissions_or_keeps_its_own(tmp_path, old_mode):
    (tmp_path / "usual").touch()
    path = tmp_path / "out.csv"
    if old_mode:
        path.touch()
        path.chmod(old_mode)
    mode = old_mode or stat.S_IMODE((tmp_path / "usual").stat().st_mode)
    with replacing(path) as draft:
        assert draft.parent == tmp_path and not draft.match("*.csv") and not draft.stat().st_mode & 0o077 & ~mode
        draft.write_text("new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)
    assert sorted(os.listdir(tmp_path)) == ["out.csv", "usual"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot sync a folder.")
def test_the_draft_is_synced_before_it_is_renamed_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "out", []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, path.exists())))
    with replacing(path) as draft:
        draft.write_text("new")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_on_windows_each_lock_is_released_before_its_file_is_closed(tmp_path, monkeypatch):
    path, calls = tmp_path / "log", []
    path.write_bytes(b"damaged")

    def locking(file, mode, size):
        calls.append((mode, os.lseek(file, 0, os.SEEK_CUR), size))

    def text_for(file):
        if files.read_at(file, -1) == b"\n":
            return b"second\n"
        with files.rewriting(path, file) as draft:
            draft.write_bytes(b"first\n")

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_LOCK="lock", LK_UNLCK="unlock"))
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    files.append_record(path, "line", text_for)
    assert path.read_bytes() == b"first\nsecond\n"
    assert calls == [("lock", 2**40, 1), ("unlock", 2**40, 1)] * 2
