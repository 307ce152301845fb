import pytest

from redouble.orchestrator.tracking.worker import ServerTimer


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.mark.parametrize(
    ("latencies", "expires"),
    [([1, 1], False), ([1, 1, 1, 1], True), ([0.01, 10], False), ([0.01, 10, 10], True)],
)
def test_only_a_fast_server_gets_the_longer_timeout(latencies, expires):
    clock = Clock()
    timer = ServerTimer(clock)
    for seconds in latencies:
        clock.now += 100  # rendering, which is not counted
        with timer.time_request():
            clock.now += seconds
    assert timer.is_expired == expires


def test_pending_request_counts_from_its_start():
    clock = Clock()
    timer = ServerTimer(clock)
    with timer.time_request():
        clock.now += 0.01
    with timer.time_request():
        clock.now += 5
        timer.start()
        assert timer.is_expired
