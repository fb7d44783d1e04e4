"""Paths: their routes, their figures, and limits on them."""

import random
import sqlite3
from contextlib import closing

import pytest

from eldm import EldmError, InputError
from tests.support.outputs.recorded import DOWN, MIDNIGHT, UNKNOWN, Recording, congested, lossy


@pytest.fixture
def made(tmp_path):
    made = Recording(tmp_path)
    made.quiet_ms = {"ac": 35.0}
    return made


def hop(found):
    return found and found["from"] + found["to"]


def test_a_path_takes_the_quickest_route_of_its_time_or_the_one_given(made):
    made.run(10)
    made.run(10, bc=congested(12), dc=lossy(0.005), ab=lossy(0.002))
    made.run(10, bc=congested(20))
    quiet, busy = (made.history.path("a", "d", at=MIDNIGHT + at) for at in (9, 10))
    assert (quiet["route"], quiet["round_trip_ms"], quiet["blame"]) == (list("abcd"), 30, None)
    assert (busy["round_trip_ms"], busy["excess_ms"], hop(busy["blame"])) == (42, 12, "bc")
    assert busy["loss"] == pytest.approx(1 - 0.995 * 0.998)
    assert "does not know the route that traffic took" in busy["notes"][0]
    assert made.history.path("a", "d")["route"] == list("acd")
    forced = made.history.path("d", "a", via=["c", "b"])
    assert (forced["round_trip_ms"], hop(forced["blame"])) == (50, "bc")
    assert made.history.path("a", "d", via=["c"], at=MIDNIGHT)["route"] == list("acd")


def test_a_path_with_an_unmeasured_link_has_no_figure_and_is_not_ok(made):
    made.run(1, cd=UNKNOWN)
    found = made.history.path("a", "d", max_round_trip_ms=1000)
    assert (found["status"], found["round_trip_ms"], found["loss"]) == ("unidentified", None, None)
    assert found["limits"]["verdict"] == "unknown"
    made.run(1, cd=DOWN, ab=DOWN)
    found = made.history.path("a", "d", max_round_trip_ms=1000)
    assert (found["route"], hop(found["blame"]), found["loss"]) == (list("acd"), "cd", 1)
    assert found["limits"]["verdict"] == "broken"


def test_an_old_record_does_not_pass_for_now(made):
    made.run(10)
    made.now += 600
    found = made.history.path("a", "b", max_round_trip_ms=1000)
    assert found["stale"] and found["since"] == MIDNIGHT + 9
    assert found["limits"]["verdict"] == "unknown"
    with pytest.raises(EldmError, match="nothing was recorded"):
        made.history.path("a", "b", at="5m")
    over_time = made.history.path("a", "b", since=MIDNIGHT, max_round_trip_ms=1000)["limits"]
    assert over_time["verdict"] == "unknown" and "only 1%" in over_time["reason"]


def test_a_limit_on_loss_below_what_the_probes_can_see_is_not_said_to_hold(made):
    made.run(10)
    verdicts = (made.history.path("a", "b", since=MIDNIGHT, max_loss=x) for x in (0.01, 0.0001))
    assert [x["limits"]["verdict"] for x in verdicts] == ["held", "unknown"]


def test_the_bound_on_loss_is_that_of_the_whole_path_and_of_most_of_the_period(made):
    def verdict(max_loss):
        found = made.history.path("a", "d", since=MIDNIGHT, max_loss=max_loss)
        return found["limits"]["verdict"]

    made.run(10)  # each of the six directions has a bound of 0.1%
    assert (verdict(0.005), verdict(0.007)) == ("unknown", "held")
    made.run(200, bc={"loss_high": 0.3})
    assert verdict(0.007) == "unknown"


def test_a_route_goes_round_a_link_that_was_mostly_down_and_says_so(made):
    made.run(30)
    made.run(20, ab=DOWN)
    usual, detour = (made.history.path("a", "b", since=x) for x in ("50s", "22s"))
    assert (usual["route"], usual["status"], len(usual["notes"])) == (list("ab"), "down", 1)
    assert (detour["route"], detour["status"]) == (list("acb"), "ok")
    assert detour["notes"][1] == "It goes round a>b, which was down."
    assert "Only 50 s of this" in made.history.path("a", "b", since="30d")["notes"][1]


def test_a_moment_of_outage_does_not_take_the_blame_from_a_long_fault(made):
    made.run(600, ab=congested(80))
    made.run(1, bc=DOWN)
    assert hop(made.history.path("a", "c", via=["b"], since=MIDNIGHT)["blame"]) == "ab"


def test_a_breach_that_may_lie_outside_the_period_does_not_break_it(made):
    made.run(30)
    made.run(5, cd=congested(50))
    made.run(7300)
    assert made.history.link("c", "d", since=MIDNIGHT - 7200, until=MIDNIGHT + 20, step="1h")[
        "summary"
    ]["seconds"] == {"ok": 20}
    forget(made, "seconds")
    for when in ({"since": MIDNIGHT + 40, "until": MIDNIGHT + 300}, {"at": MIDNIGHT + 50}):
        found = made.history.path("c", "d", **when, max_round_trip_ms=20)
        assert found["limits"]["verdict"] == "unknown" and "coarser steps" in found["notes"][1]
    whole = made.history.path("c", "d", since=MIDNIGHT, until=MIDNIGHT + 300, max_round_trip_ms=20)
    assert whole["limits"]["verdict"] == "broken"


def forget(made, table):
    with closing(sqlite3.connect(made.path)) as database, database:
        database.execute(f"DELETE FROM {table} WHERE key < ?", ((MIDNIGHT + 7200) << 16,))
        database.execute(
            "REPLACE INTO properties VALUES (?, ?)", (f"{table}_kept_from", MIDNIGHT + 7200)
        )


@pytest.mark.parametrize("seed", range(3))
def test_the_share_of_time_is_exact_from_seconds_and_bounded_from_coarser_steps(made, seed):
    rng, truth = random.Random(seed), []
    faults = [
        ({"bc": congested(30)}, True),
        ({"cb": congested(3), "ab": congested(3)}, True),  # which break the limit only together
        ({"ab": congested(3)}, False),
        ({"dc": lossy(0.2)}, True),
        ({"dc": lossy(0.01)}, False),
        ({"cd": DOWN}, True),
    ]
    for _ in range(6):
        fault, breaks = rng.choice(faults)
        made.run(quiet_s := rng.randrange(500, 1100))
        made.run(fault_s := rng.randrange(1, 200), **fault)
        truth += [False] * quiet_s + [breaks] * fault_s
    made.run(7300 - len(truth))
    truth += [False] * (7300 - len(truth))

    def check(since, until, **more):
        period = {"since": MIDNIGHT + since, "until": MIDNIGHT + until}
        limits = {"max_round_trip_ms": 35, "max_loss": 0.05, **more}
        found = made.history.path("a", "d", via=["b", "c"], **period, **limits)
        own = truth[found["since"] - MIDNIGHT : found["until"] - MIDNIGHT]
        return found["limits"], 1 - sum(own) / len(own)

    exact, share = check(17, 7250)
    assert exact["held_share"] == exact["held_share_high"] == pytest.approx(share) and share < 1
    assert (exact["verdict"], exact["measured_share"]) == ("broken", 1)
    assert check(17, 7250, min_share=share - 1e-6)[0]["verdict"] == "held"
    for table in ("seconds", "minutes"):
        forget(made, table)
        coarse, share = check(0, 7250)
        assert coarse["held_share"] - 1e-4 <= share <= coarse["held_share_high"] + 1e-4
        assert coarse["verdict"] == "broken"
        assert table == "minutes" or coarse["held_share_high"] - coarse["held_share"] < 0.1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"target": "a"}, "to itself"),
        ({"target": "e"}, "no switch 'e'"),
        ({"via": "b"}, "a list"),
        ({"at": 5, "since": 3}, "one time"),
        ({"since": "in 5m"}, "in the future"),
        ({"since": "5s", "until": "8s"}, "not before"),
        ({"max_loss": 5}, "at most 1"),
    ],
)
def test_bad_questions(made, arguments, words):
    made.run(10)
    with pytest.raises(InputError, match=words):
        made.history.path("a", **{"target": "d"} | arguments)
