"""FRR's configuration for IS-IS and for OSPF, with segment routing and traffic engineering."""

DATABASE = {
    "isisd": "show isis mpls-te database json",
    "ospfd": "show ip ospf mpls-te database json",
}

_ISIS_LINK = """interface eth{link}
 ip router isis core
 ipv6 router isis core
 isis network point-to-point
 isis hello-interval 1
 isis hello-multiplier 3
"""
_ISIS = """interface lo
 ip router isis core
interface eth0
 ip router isis core
 ipv6 router isis core
 isis passive
router isis core
 net 49.0001.0000.0000.{number:04}.00
 is-type level-2-only
 lsp-gen-interval 1
 mpls-te on
 mpls-te router-address 10.255.0.{number}
 segment-routing on
 segment-routing global-block 16000 23999 local-block {labels} {last}
"""
_OSPF_LINK = """interface eth{link}
 ip ospf area 0
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf dead-interval 3
"""
_OSPF = """interface lo
 ip ospf area 0
interface eth0
 ip ospf area 0
 ip ospf passive
router ospf
 ospf router-id 10.255.0.{number}
 capability opaque
 mpls-te on
 mpls-te router-address 10.255.0.{number}
 segment-routing on
 segment-routing global-block 16000 23999 local-block {labels} {last}
 router-info area
"""


def start_zebra(net, router):
    net.carry_labels(router)
    net.on(router, f"ip address replace 10.255.0.{net.number(router)}/32 dev lo")
    links = (link for link, _, _ in net.ends_at(router))
    text = "".join(f"interface eth{x}\n link-params\n  enable\n exit-link-params\n" for x in links)
    net.start_frr(router, "zebra", text)


def start_igp(net, router, daemon, labels=15000, broadcast=()):
    """Start a router's IGP, whose adjacency labels begin at `labels`."""
    per_link, rest = {"isisd": (_ISIS_LINK, _ISIS), "ospfd": (_OSPF_LINK, _OSPF)}[daemon]
    text = ""
    for link, _, _ in net.ends_at(router):
        lines = per_link.format(link=link).splitlines(keepends=True)
        text += "".join(x for x in lines if link not in broadcast or "point-to" not in x)
    rest = rest.format(number=net.number(router), labels=labels, last=labels + 99)
    net.start_frr(router, daemon, text + rest)
