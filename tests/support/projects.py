"""A project in the form of the p4lang tutorials, for the program tests/p4/own_types.p4."""

import json

from tests.support.helpers import ROOT

PIPELINE = ROOT / "tests/p4/own_types.json"
HOSTS = {"h1": ("s1", 1, 1), "h11": ("s1", 2, 11), "h2": ("s2", 1, 2), "h3": ("s3", 1, 3)}
"""Each host's switch and port, and the number in its addresses."""
PORTS = {"s1": {"s2": 3, "s3": 4}, "s2": {"s1": 2, "s3": 3}, "s3": {"s1": 2, "s2": 3}}


def entry(table, match, action, **parameters):
    return {"table": table, "match": match, "action_name": action, "action_params": parameters}


def write_project(folder, extra_commands=()):
    """A triangle with a bottleneck from s1 to s2. Paths are from the folder above the topology."""
    (folder / "topo").mkdir()
    hosts = {
        name: {
            "ip": f"10.0.{n}.1/24",
            "mac": f"08:00:00:00:00:{n:02x}",
            "commands": [
                f"route add default gw 10.0.{n}.9 dev eth0",
                f"arp -i eth0 -s 10.0.{n}.9 08:00:00:00:01:00",
                *extra_commands,
            ],
        }
        for name, (_, _, n) in HOSTS.items()
    }
    for switch, ports in PORTS.items():
        entries = [{"table": "prefixes", "default_action": True, "action_name": "discard"}]
        for name, (at, port, n) in HOSTS.items():
            prefix, way = {"hdr.ip.dst": [f"10.0.{n}.0", 24]}, ports.get(at, port)
            entries += [
                entry("Forwarding.prefixes", prefix, "Forwarding.choose", next_hop=n),
                entry("next_hops", {"meta.next_hop": n}, "send", port=way, mac=hosts[name]["mac"]),
            ]
        runtime = {"target": "bmv2", "table_entries": entries}
        (folder / f"topo/{switch}.json").write_text(json.dumps(runtime))
    links = [[name, f"{at}-p{port}"] for name, (at, port, _) in HOSTS.items()]
    links += [["s1-p3", "s2-p2", "5ms", 1], ["s1-p4", "s3-p2", "10ms"], ["s2-p3", "s3-p3", "15ms"]]
    switches = {name: {"runtime_json": f"topo/{name}.json"} for name in PORTS}
    path = folder / "topo/topology.json"
    path.write_text(json.dumps({"hosts": hosts, "switches": switches, "links": links}))
    return path
