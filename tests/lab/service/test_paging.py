"""Real routers and a real Prometheus with the shipped rules."""

import signal
import time

import pytest

from tests.support.helpers import ELDM, background, eventually
from tests.support.outputs.servers import free_address, prometheus
from tests.support.watching import monitoring
from tests.support.wiring.wired_routers import routers

pytestmark = pytest.mark.usefixtures("can_run_lab")


def test_a_dead_router_gives_one_alert_and_a_kill_of_the_service_resolves_none(tmp_path, cli):
    address = free_address()
    with routers("ab ac bd cd de bc") as net:
        path = net.network_file(tmp_path)
        with (
            monitoring(path, "--serve", address, arcs=12) as watched,
            prometheus(f"http://{address}", tmp_path) as server,
        ):
            net.on(
                "d", "for x in " + " ".join(net.interfaces["d"]) + "; do ip link set $x down; done"
            )

            def alerts():
                return [(x["labels"]["alertname"], x["activeAt"]) for x in server.firing()]

            eventually(lambda: [name for name, _ in alerts()] == ["SwitchDown"])
            first, (incident,) = (
                alerts(),
                watched.child.get("api/v1/incidents?from=d&open=1")["incidents"],
            )
            assert "The switch d is down" in server.firing()[0]["annotations"]["summary"]
            # The history lags by a second or more, and must hold the 15 s that fire the alert.
            eventually(lambda: server.query("eldm:incident_fault_seconds >= 19"))
            watched.child.process.send_signal(signal.SIGKILL)
            eventually(lambda: server.query("eldm:up == 0"))
            killed_at = time.time()
            assert incident["id"] in cli("incidents", path).out
            with background(
                *ELDM, "monitor", path, "--serve", address, "--threshold-ms", 20
            ) as child:

                def is_seen_again():
                    assert alerts() == first or pytest.fail("the alert did not stay as it was")
                    found = child.get("api/v1/incidents?from=d&open=1")["incidents"]
                    return [(x["id"], x["last_seen"] > killed_at + 5) for x in found] == [
                        (incident["id"], True)
                    ]

                eventually(is_seen_again)


def test_two_services_measure_two_classes_through_one_agent(tmp_path):
    with routers("ab bc ca") as net:
        path = net.network_file(tmp_path)
        (tmp_path / "ef").mkdir()
        other = tmp_path / "ef" / path.name
        other.write_text(path.read_text())
        with monitoring(path) as best_effort, monitoring(other, "--tos", 184) as voice:
            best_effort.settles()
            assert best_effort.report()["traffic_class"] == "best effort (DSCP 0)"
            assert 'traffic_class="EF (DSCP 46)"' in voice.child.get("metrics")
