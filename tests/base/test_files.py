import os

import pytest

from sweep_stim._base.files import check_outputs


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
