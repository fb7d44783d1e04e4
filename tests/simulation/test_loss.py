"""Loss that is faint, comes in brief outages, or is on every link, as the service shows it."""

import random

import pytest

from eldm import PlanOptions, Simulation
from tests.support.helpers import column, flagged
from tests.support.loads import outages

pytestmark = pytest.mark.slow

ARC = 2
"""The number of s2>s3 in the ring."""


def ring(steering="tos", **settings):
    """A small network that is probed at 80 probes a second, which is quick to simulate."""
    return Simulation("ring-3", PlanOptions(steering=steering), **settings)


@pytest.mark.parametrize("steering", ["tos", "srv6"])
def test_brief_outages_that_recur_are_steadily_lossy_until_they_stop(steering):
    with ring(steering) as net:
        net.inject("s2", "s3", wait_ms=outages(0.02, 0.25, random.Random(0)))
        net.run(40)
        reports = [net.run(1) for _ in range(26)]
        assert all(flagged(report) == {ARC: "lossy"} for report in reports)
        assert column(reports[-1], "loss")[ARC] == pytest.approx(0.02, rel=0.3)
        if steering == "tos":
            net.clear("s2", "s3")
            assert not flagged(net.run(62))


def test_steady_loss_that_returns_still_ends_quickly():
    with ring() as net:
        for _ in range(2):
            net.inject("s2", "s3", loss=0.2)
            assert flagged(net.run(10)) == {ARC: "lossy"}
            net.clear("s2", "s3")
            assert not flagged(report := net.run(6)) and not column(report, "loss").any()


def test_faint_loss_is_bounded_then_measured_and_flagged_only_above_the_threshold():
    with ring() as usual, ring(loss_threshold=0.003) as strict:
        for net in (usual, strict):
            net.inject("s2", "s3", loss=0.006)
        early = usual.run(50).links[ARC]
        assert early.loss != 0 and 0.006 < early.loss_high < 0.05
        late = usual.run(100)
        assert not flagged(late) and late.links[ARC].loss == pytest.approx(0.006, rel=0.5)
        assert next(filter(None, (flagged(strict.run(20)) for _ in range(20)))) == {ARC: "lossy"}


@pytest.mark.parametrize("steering", ["tos", "srv6"])
@pytest.mark.parametrize(("loss", "status"), [(0.005, "ok"), (0.04, "lossy")])
def test_loss_on_every_link_singles_out_none_and_spares_the_access_link(steering, loss, status):
    with Simulation("ring-5", PlanOptions(steering=steering)) as net:
        for link in net.run(0).links:
            net.inject(link.source, link.target, loss=loss)
        reports = [net.run(5) for _ in range(8)]
    assert not [note for x in reports for note in x.notes if "access link" in note]
    assert not [
        x for report in reports for x in report.links if x.status != "ok" and not x.ambiguous
    ]
    assert {(x.status, x.loss) for x in reports[-1].links} == {(status, None)}
    assert (column(reports[-1], "loss_high") > loss).all()


def test_a_long_clean_past_does_not_dilute_the_bound_on_a_new_loss():
    with ring() as net:
        assert net.run(130).links[ARC].loss_high < 0.003
        net.inject("s2", "s3", loss=0.008)
        assert net.run(40).links[ARC].loss_high > 0.008


def test_loss_on_every_hop_waits_until_the_monitors_own_loss_would_have_shown():
    with Simulation("ring-3") as net:
        for ends in (("s1", "s2"), ("s2", "s3"), ("s3", "s1")):
            net.inject(*ends, loss=0.1, both=True)
        reports = [net.run(0.25) for _ in range(60)]
    seen = next(at for at, x in enumerate(reports) if any("not yet placed" in n for n in x.notes))
    shown = [at for at, x in enumerate(reports) if {link.status for link in x.links} == {"lossy"}]
    assert shown[0] >= seen + 10
