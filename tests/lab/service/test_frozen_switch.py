"""A switch that is stopped, and so keeps its connections open. `frozen` in benchmarks/ times it."""

import signal

import pytest

from tests.support.helpers import eventually
from tests.support.watching import monitoring
from tests.support.wiring.wired import triangle_with_leaf


@pytest.mark.parametrize("steering", ["tos", "srv6"])
def test_the_rest_is_still_measured_and_no_link_is_blamed(switch, steering, tmp_path):
    with (
        triangle_with_leaf(switch) as net,
        monitoring(net.network_file(tmp_path), "--steering", steering, arcs=8) as monitor,
    ):
        before = len(monitor.rounds())
        net.signal("d", signal.SIGSTOP)
        eventually(lambda: "switch d" in (monitor.link("cd")["note"] or ""))
        monitor.settles(cd="unidentified", dc="unidentified")
        assert monitor.child.get("healthz") == "ok\n"
        net.signal("d", signal.SIGCONT)
        monitor.settles()
        assert not any(report["stale"] for report in monitor.rounds()[before:])
        assert not monitor.ever("down") | monitor.ever("lossy")


def test_no_link_is_blamed_if_it_resumes_while_its_tables_are_being_read(switch, tmp_path):
    with (
        triangle_with_leaf(switch) as net,
        monitoring(net.network_file(tmp_path), arcs=8) as monitor,
    ):
        net.signal("d", signal.SIGSTOP)
        monitor.problem("switch d")
        net.signal("d", signal.SIGCONT)
        eventually(lambda: not monitor.report()["problems"])
        monitor.settles()
        assert not monitor.ever("down") | monitor.ever("lossy")
