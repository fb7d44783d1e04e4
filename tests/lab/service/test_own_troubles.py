"""What goes wrong on the monitor's own host is named, and blames no link. Wired by hand."""

import pytest

from tests.support.helpers import eventually
from tests.support.watching import monitoring
from tests.support.wiring.wired import triangle

ON_THE_HOST = "ip netns exec host-a"


@pytest.fixture(scope="module")
def net(switch):
    with triangle(switch) as started:
        yield started


def blamed(monitor):
    return monitor.ever("down") | monitor.ever("lossy") | monitor.ever("congested")


def firewall(rule):
    chain = (
        f"chain replies {{ type filter hook input priority 0; icmp type echo-reply {rule} drop; }}"
    )
    return f"nft 'table ip guard {{ {chain}; }}'", "nft delete table ip guard"


LIMITS = {
    "on sending": (
        "tc qdisc add dev eth1 root tbf rate 4640bit burst 120 limit 60",  # ten probes a second
        "tc qdisc del dev eth1 root",
    ),
    "on receiving": firewall("limit rate over 10/second"),
    "for each address": firewall("meter peers { ip saddr limit rate over 10/second }"),
}


@pytest.mark.parametrize("where", LIMITS)
def test_an_icmp_rate_limit(net, tmp_path, where):
    impose, lift = LIMITS[where]
    with monitoring(net.network_file(tmp_path), "--tos", 0) as monitor:
        net.sh(f"{ON_THE_HOST} {impose}")
        try:
            assert "the monitor at a" in monitor.problem("ICMP rate limit")
            monitor.more_rounds(20)
        finally:
            net.sh(f"{ON_THE_HOST} {lift}")
        eventually(lambda: not any("rate limit" in x for x in monitor.report()["problems"]))
        monitor.settles()
        assert not blamed(monitor) and monitor.metric("eldm_plans_total") == 1


def test_a_full_access_link(net, tmp_path):
    flood = "ping -q -i 0.002 -s 1400 198.18.200.1"  # which the switch drops
    with monitoring(net.network_file(tmp_path)) as monitor:
        net.sh(f"{ON_THE_HOST} tc qdisc add dev eth1 root tbf rate 600kbit burst 2000 latency 90ms")
        net.spawn("flood", f"{ON_THE_HOST} {flood}".split())
        try:
            assert "the monitor at a" in monitor.problem("busy access link")
            monitor.more_rounds(15)
        finally:
            net.stop("flood")
            net.sh(f"{ON_THE_HOST} tc qdisc del dev eth1 root")
        eventually(lambda: not any("busy access" in x for x in monitor.report()["problems"]))
        monitor.settles()
        assert not blamed(monitor)
