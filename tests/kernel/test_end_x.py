"""SRv6 as vendors run it, on Linux's End.X: with PSP, compressed, and on unnumbered links."""

import pytest

from eldm import load_topology
from tests.kernel.backbone import HOST, backbone
from tests.kernel.watching import monitoring

LINKS = [("a", "b", 1), ("b", "c", 2), ("c", "a", 3), ("c", "d", 1.5), ("d", "e", 4)]
BLOCK = "fc00:0::/32"


def sid(net, router, link):
    return f"fc00:0:{net.number(router):x}:{0xE000 + link:x}::"


def install(net, flavour):
    """Give each router an End.X SID for each link. No link has an address, or a route beyond it."""
    for router in net.routers:
        commands = [f"address add fd00:ff::{net.number(router):x} dev lo"]
        for link, far, _ in net.ends_at(router):
            own, next_hop, device = (
                sid(net, router, link),
                f"fd00:ff::{net.number(far):x}",
                f"eth{link}",
            )
            action = f"encap seg6local action End.X nh6 {next_hop}"
            commands += [
                f"neighbour add {next_hop} lladdr {net.mac(far, link)} dev {device}",
                f"route add {next_hop} dev {device}",
            ]
            if flavour == "plain":
                commands.append(f"route add {own} {action} dev {device}")
            elif flavour == "compressed":
                action += " flavors next-csid lblen 32"
                commands.append(f"route add {own}/64 {action} nflen 32 dev {device}")
                commands.append(
                    f"route add fc00:0:{0xE000 + link:x}::/48 {action} nflen 16 dev {device}"
                )
            else:  # Linux has PSP on End alone, so a mark picks the link as End.X would
                commands.append(
                    f"route add {own} encap seg6local action End flavors psp dev {device}"
                )
                commands.append(
                    f"route add ::/0 via {next_hop} dev {device} onlink table {100 + link}"
                )
                net.on(router, f"ip -6 rule add priority 20 fwmark {link} table {100 + link}")
        net.batch(router, commands)
        if flavour == "psp":
            locator = f"fc00:0:{net.number(router):x}::/48"
            marks = "".join(
                f"ip6 daddr {sid(net, router, x)} meta mark set {x};"
                for x, _, _ in net.ends_at(router)
            )
            net.on(router, f"ip -6 rule add priority 10 to {locator} table main")
            chain = f"chain c {{ type filter hook prerouting priority 0; {marks} }}"
            net.on(router, f"echo 'table ip6 t {{ {chain}; }}' | nft -f -")


def network_file(net, folder, **more):
    links = [
        {"from": a, "to": b, "sid": sid(net, a, link), "reverse_sid": sid(net, b, link)}
        for link, (a, b, _) in net.links.items()
    ]
    return net.network_file(folder, 6, links=links, **more)


@pytest.mark.parametrize("flavour", ["plain", "psp", "compressed"])
def test_every_link_is_measured_and_a_bridge_has_a_direction(can_run_lab, flavour, tmp_path):
    with backbone(LINKS, versions=()) as net:
        install(net, flavour)
        net.start_agent("--allow", BLOCK)
        path = network_file(net, tmp_path, csid_blocks=[BLOCK] * (flavour == "compressed"))
        if flavour == "psp":  # so a probe comes back only if its routing header was removed
            rule = f"ip6 daddr {HOST[6]} iifname != eth0 exthdr rt exists drop"
            net.on("a", f"nft add rule ip6 t c {rule}")
        with monitoring(net, path, *["--max-segments", 5] * (flavour == "compressed")) as monitor:
            monitor.is_accurate()
            assert not monitor.report()["notes"] and not monitor.report()["problems"]
            net.impair("e", 5, extra_ms=10)
            monitor.settles(ed="congested")  # which only the timestamps can tell from de
            assert not monitor.links()["ed"]["ambiguous"]
            net.impair("b", 2, loss=1), net.impair("c", 2, loss=1)
            monitor.settles(ed="congested", bc="down", cb="down")
            assert monitor.blamed() == {("ed", "congested"), ("bc", "down"), ("cb", "down")}


def test_four_segments_left_reach_all_of_germany50_from_its_edge(can_run_lab, tmp_path):
    links = [(x.a, x.b, 0.5 + n % 4 / 2) for n, x in enumerate(load_topology("germany50").links)]
    with backbone(links, monitor="Aachen", versions=()) as net:
        install(net, "compressed")
        limit = "chain c { type filter hook prerouting priority 0; rt seg-left > 4 drop; }"
        net.on("Aachen", f"echo 'table ip6 t {{ {limit}; }}' | nft -f -")
        net.start_agent("--allow", BLOCK)
        path = network_file(net, tmp_path, csid_blocks=[BLOCK])
        with monitoring(net, path, "--max-segments", 5) as monitor:
            monitor.is_accurate()
            assert len(monitor.links()) == 2 * 88 and not monitor.blamed()
