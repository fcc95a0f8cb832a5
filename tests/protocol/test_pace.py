import pytest

from capabilities.timestamps import SECOND
from protocol import limits
from protocol.pace import Pace

TICK = SECOND // 100


def settled(rate, round_trip):
    """Runs a link for five seconds, and returns the last second's rate and the time that its queue takes."""
    pace, asked, queued, last_second = Pace(0), [], 0, 0
    pace.round_trip = round_trip
    for now in range(0, 5 * SECOND, TICK):
        while asked and asked[0][0] <= now:
            queued += asked.pop(0)[1]
        arrived = min(queued, rate * TICK // SECOND)
        queued -= arrived
        last_second += arrived * (now >= 4 * SECOND)
        pace.note_time(now, was_working=False)
        pace.note_received(arrived)
        asked.append((now + round_trip, max(0, pace.window() - queued - sum(size for _, size in asked))))
    return last_second, queued / rate


@pytest.mark.parametrize("rate", [2**20, 20 * 2**20])
@pytest.mark.parametrize("round_trip", [TICK, 20 * TICK])
def test_the_window_fills_the_link_and_keeps_its_queue_short(rate, round_trip):
    reached, waiting = settled(rate, round_trip)
    assert reached > 0.99 * rate and waiting < 0.3


def test_the_window_has_a_cap_and_shrinks_after_a_pause_but_not_after_slow_work():
    pace = Pace(0)
    pace.note_received(2**30)
    pace.note_time(SECOND, was_working=True)
    assert pace.window() == limits.WINDOW_BYTES
    pace.note_time(2 * SECOND, was_working=False)
    assert pace.window() == limits.LEAST_WINDOW_BYTES
