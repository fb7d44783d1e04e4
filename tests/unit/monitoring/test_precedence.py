"""Background jobs give way to the measuring thread, and still come to an end."""

import threading
import time

import pytest

from eldm.common.precedence import Precedence

A_MOMENT_S = 0.05


def paused_job(pause):
    """Start a thread that pauses once and ends."""
    job = threading.Thread(target=pause, daemon=True)
    job.start()
    return job


def is_waiting(job):
    job.join(A_MOMENT_S)
    return job.is_alive()


def test_a_job_works_only_while_measuring_rests_and_nothing_is_changing():
    precedence = Precedence()
    with precedence.measuring():
        job = paused_job(precedence.pauses(60))
        assert is_waiting(job)
        precedence.settled.clear()
        precedence.rest(A_MOMENT_S, time.sleep)
        assert is_waiting(job)
        precedence.settled.set()
        assert is_waiting(job)
        precedence.rest(0, lambda _: job.join(10))
        assert not job.is_alive()
        late = paused_job(precedence.pauses(60))
        precedence.settled.clear()
        assert is_waiting(late)
    late.join(10)
    assert not late.is_alive()


def test_a_job_that_has_used_up_its_wait_for_a_rest_still_gives_way_to_a_change():
    precedence = Precedence()
    with precedence.measuring():
        pause = precedence.pauses(A_MOMENT_S)
        pause()
        precedence.settled.clear()
        began = time.monotonic()
        pause()
        assert time.monotonic() - began >= A_MOMENT_S


@pytest.mark.parametrize(("is_settled", "expected_s"), [(True, 0.1), (False, 0.01)])
def test_a_waiting_job_lengthens_one_rest_unless_a_change_is_being_located(is_settled, expected_s):
    precedence, rests_s = Precedence(), []
    with precedence.measuring():
        time.sleep(0.1)
        precedence.rest(0.01, rests_s.append)
        precedence.pauses(0.11)()
        if not is_settled:
            precedence.settled.clear()
        precedence.rest(0.01, rests_s.append)
        time.sleep(0.1)
        precedence.rest(0.01, rests_s.append)
    assert rests_s == [0.01, expected_s, 0.01]


def test_with_no_measuring_thread_no_job_waits_and_no_rest_is_longer():
    precedence, rests_s = Precedence(), []
    precedence.settled.clear()
    job = paused_job(precedence.pauses(600))
    job.join(10)
    assert not job.is_alive()
    precedence.settled.set()
    time.sleep(A_MOMENT_S)
    precedence.rest(0.01, rests_s.append)
    assert rests_s == [0.01]
