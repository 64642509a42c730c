import pytest

from softgauge.host import tick_priority
from softgauge.host.tick_priority import claim, give_way


class Time:
    """Sleeping moves it on. At `step_ends` the loop claims its next tick."""

    def __init__(self):
        self.now, self.step_ends = 0.0, None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        if self.step_ends is not None and self.now >= self.step_ends:
            claim(0.001, 0.02)


@pytest.fixture
def time(monkeypatch):
    monkeypatch.setattr(tick_priority, "_closed", tick_priority._closed)
    monkeypatch.setattr(tick_priority, "time", time := Time())
    return time


def test_work_goes_on_while_the_tick_is_far(time):
    claim(0.015, 0.02)
    give_way()
    assert time.now == 0


def test_work_waits_for_a_near_tick_until_its_step_is_done_and_not_for_the_next(time):
    claim(0.002, 0.02)
    time.step_ends = 0.004
    give_way()
    assert 0.004 <= time.now < 0.005


def test_a_stuck_loop_holds_up_a_request_once_and_briefly(time):
    claim(0.002, 0.02)
    give_way()
    released = time.now
    give_way()
    assert 0.002 < released == time.now < 0.015


def test_a_very_short_period_leaves_time_for_other_work(time):
    claim(0.001, 0.002)
    give_way()
    assert time.now == 0
