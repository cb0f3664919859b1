import sys
from types import SimpleNamespace

from sweep_stim._base import progress
from sweep_stim._base.progress import Progress


def test_a_log_gets_a_line_now_and_then(monkeypatch, capsys):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with Progress("Collecting", 3600) as shown:
        for clock.now in range(1, 3601):
            shown.update(clock.now, note="2 tasks")
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert 10 < len(lines) < 30
    assert lines[0] == "Collecting: 0%, 00:10 gone, 59:50 left, 2 tasks"
    assert lines[-1].startswith("Collecting: 100%")


def test_the_time_left_leaves_out_a_slow_start_and_no_line_repeats(monkeypatch, capsys):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with Progress("Collecting", 100) as shown:
        for clock.now, done in [(60, 1), (80, 21), (159, 100)]:
            shown.update(done)
    assert capsys.readouterr().err.splitlines() == [
        "Collecting: 1%, 01:00 gone, ? left",
        "Collecting: 21%, 01:20 gone, 01:19 left",
        "Collecting: 100%, 02:39 gone, 00:00 left",
    ]


def test_uneven_work_shows_its_note_and_no_time_left(capsys):
    with Progress("Estimating", 2, is_even=False) as shown:
        shown.update(1, note="1 of 2 done")
    assert capsys.readouterr().err == "Estimating: 50%, 00:00 gone, 1 of 2 done\n"


def test_a_terminal_gets_one_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Progress("Sampling", 4) as shown:
        shown.advance(1)
        shown.advance(3)
    text = capsys.readouterr().err
    assert text.count("\n") == 1 and "\rSampling: 100%|" in text and "left" in text


def test_quick_or_quiet_work_shows_nothing(capsys):
    for options in ({"delay": 60}, {"enabled": False}):
        with Progress("Sampling", **options) as shown:
            shown.advance(1)
    assert capsys.readouterr().err == ""
