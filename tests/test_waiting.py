import io
import sys
import threading

import pytest

from codesign import waiting


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def flush(self):
        self.written.set()


def test_a_slow_stage_is_named_and_then_erased_even_if_it_fails(monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    monkeypatch.setattr(sys, "stderr", screen := Screen(True))
    threads = threading.active_count()
    with pytest.raises(ZeroDivisionError), waiting.waiting_for("searching"):
        assert screen.written.wait(60)
        raise ZeroDivisionError
    first, *_, last, rest = screen.getvalue().split("\r")
    assert first.startswith("searching: ")
    assert (last.strip(), rest, threading.active_count()) == ("", "", threads)


@pytest.mark.parametrize(("is_terminal", "patience"), [(False, 0.0), (True, 60.0)])
def test_a_pipe_and_a_quick_stage_get_nothing(monkeypatch, is_terminal, patience):
    monkeypatch.setattr(waiting, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", screen := Screen(is_terminal))
    with waiting.waiting_for("searching"):
        screen.written.wait(0.1)
    assert not screen.getvalue()


def test_a_log_gets_whole_lines_with_the_inner_stage_and_its_progress(monkeypatch):
    monkeypatch.setattr(waiting, "LOG_TICK", 0.01)
    monkeypatch.setattr(sys, "stderr", screen := Screen(False))
    with waiting.waiting_for("searching"), waiting.waiting_for("reducing"):
        for _ in waiting.counted(range(2)):
            for _ in range(2):  # the first line may have been begun before
                screen.written.clear()
                assert screen.written.wait(60)
    assert "\nsearching, reducing, 50%: " in screen.getvalue()
    assert "\r" not in screen.getvalue()


def test_the_time_left_is_that_of_the_rest_at_the_pace_so_far(monkeypatch):
    shown, now = [], [100.0]
    monkeypatch.setattr(waiting, "show_progress", shown.append)
    monkeypatch.setattr(waiting.time, "monotonic", lambda: now[0])
    for _ in waiting.counted(range(4)):
        now[0] += 10
    assert shown == ["0%", "25%, about 30 s left", "50%, about 20 s left", "75%, about 10 s left", ""]
