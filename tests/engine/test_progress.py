import logging
from types import SimpleNamespace

from kpdask.engine import progress


def test_a_long_pass_states_the_time_left_at_the_pace_of_this_run(monkeypatch, caplog):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 10, 40, 50, 80]).__next__))
    with caplog.at_level(logging.INFO, "kpdask"), progress.progress("Writing", 100, earlier=50) as advance:
        for _ in range(4):
            advance(5)
    assert caplog.messages == [
        "Writing: 60 of 100 tasks done, about 02:40 left",
        "Writing: 70 of 100 tasks done, about 02:00 left",
    ]
