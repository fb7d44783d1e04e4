"""Links as real networks have them: through bridges and hubs, with classes and MTUs."""

from eldm import load_topology
from tests.support.helpers import eventually
from tests.support.watching import monitoring
from tests.support.wiring.wired import wired


def test_links_that_carry_probes_and_no_lldp_are_up(cli, switch, tmp_path):
    with wired(switch) as net:
        net.host("a-1", "10.0.0.1")
        net.host("c-1", "10.0.0.2")
        net.bridge("docker0", "a-2", "b-2")
        net.cable("b-3", "c-2")
        net.cable("c-3", "a-3")
        net.cable("a-4", "b-4")
        net.start("c", cpu_port=False)
        net.start()
        path = net.network_file(tmp_path)
        assert len(cli("discover", path, "--json").json["links"]) == 4
        with monitoring(path, arcs=8) as monitor:
            assert monitor.problem("a:2-b:2 carries probes").endswith("as Linux's do not")
            assert "in or out of c: most likely" in monitor.problem("--cpu-port")
            monitor.more_rounds(15)  # for longer than LLDP's hold time
            assert len(monitor.report()["problems"]) == 2 and not monitor.ever("down")
            assert monitor.metric("eldm_plans_total") == 1

            # Only probes can tell that such a link has failed, and that it is back.
            net.sh("ip link set docker0 down")
            statuses = ["down"] * 2 + ["ok"] * 6
            eventually(lambda: [x["status"] for x in monitor.report()["links"]] == statuses)
            net.sh("ip link set docker0 up")
            monitor.settles()


def test_a_hub_a_miscabling_port_0_and_a_lonely_switch(cli, switch, tmp_path):
    with wired(switch) as net:
        net.host("a-1", "10.0.0.1")
        net.cable("a-0", "b-0")
        net.cable("b-2", "c-2")
        net.bridge("hub", "a-3", "b-3", "c-3", forwards_lldp=True)
        net.bridge("nowhere", "d-1")
        net.start()
        wrong = [{"from": "b", "from_port": 2, "to": "c", "to_port": 4}]
        path = net.network_file(tmp_path, listed=False, links=wrong)
        warnings = (
            "a link from b:2 to c:4, but LLDP shows b:2 to c:2",
            "a:3, b:3, c:3 share one segment",
            "no link is listed or found at d;",
        )
        found = cli("discover", path, "-o", tmp_path / "found.yaml")
        assert [link.ends for link in load_topology(tmp_path / "found.yaml").links] == [
            (("a", 0), ("b", 0)),
            (("b", 2), ("c", 2)),
        ]
        assert [found.err.count(words) for words in warnings] == [1, 1, 1]
        with monitoring(path, arcs=4) as monitor:
            monitor.more_rounds(15)
            assert [monitor.child.output.count(words) for words in warnings] == [1, 1, 1]
            assert len(monitor.report()["problems"]) == 3
            assert monitor.metric("eldm_plans_total") == 1
