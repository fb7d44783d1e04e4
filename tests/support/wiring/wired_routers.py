"""Linux routers wired by hand, with the settings of the manual and no help from the lab."""

import sys
from contextlib import contextmanager

import yaml

from eldm.emulation.lab import machine
from tests.support.helpers import ELDM, ROOT, accepts, eventually
from tests.support.wiring.wired import wired

_FLOOD = """
import socket, sys, time
sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
sock.bind(("::", 0))
sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)  # so it blocks, and overflows nothing
sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 57_600)
while True:
    sock.sendto(bytes(1200), (sys.argv[1], 9))
"""
_OVERLOAD = """
import socket, sys, time
sock, due = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM), time.monotonic()
while True:
    sock.sendto(bytes(1200), (sys.argv[1], 9))
    due += 1262 * 8 / 12e6
    time.sleep(max(due - time.monotonic(), 0))
"""
_BURSTS = """
import random, socket, sys, time
sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
while True:
    time.sleep(random.uniform(0.1, 0.3))
    for _ in range(45):
        sock.sendto(bytes(1200), (sys.argv[1], 9))
"""


def can_stamp():
    return "--user" not in machine.isolation()


class Routers:
    """The namespace 'r-a' is the router a, and its end of its link number 2 is 'eth2'.

    Link N has the prefix fd00:0:0:N::/64, whose ::1 is at its first end. A host is ::2 on its own.
    """

    def __init__(self, net):
        self.net, self.links, self.monitors, self.agents = net, [], [], []
        self.interfaces, self._cables = {}, 0

    def on(self, node, script):
        return self.net.sh(f"ip netns exec r-{node} sh -ec '{script}'")

    def set(self, node, setting, value):
        self.on(node, f"echo {value} > /proc/sys/net/ipv6/conf/{setting}")

    def _node(self, name):
        if name not in self.interfaces:
            self.interfaces[name] = []
            self.net.sh(f"ip netns add r-{name} && ip -n r-{name} link set lo up")
            self.set(name, "default/accept_dad", 0)

    def _cable(self, a, b):
        self._cables += 1
        device, prefix = f"eth{self._cables}", f"fd00:0:0:{self._cables}::"
        self._node(a), self._node(b)
        self.net.sh(f"ip link add {device} netns r-{a} type veth peer name {device} netns r-{b}")
        for number, node in enumerate((a, b), 1):
            self.on(node, f"ip address add {prefix}{number}/64 dev {device}")
            self.on(node, f"ip link set {device} up")
            self.interfaces[node].append(device)
        return device, prefix

    def _carry(self, router, device):
        for setting in ("all/forwarding", "all/seg6_enabled", f"{device}/seg6_enabled"):
            self.set(router, setting, 1)
        self.set(router, f"{device}/ioam6_enabled", 1)

    def link(self, a, b):
        device, prefix = self._cable(a, b)
        self._carry(a, device), self._carry(b, device)
        self.links.append({"from": a, "to": b, "sid": f"{prefix}2", "reverse_sid": f"{prefix}1"})

    def host(self, router, name):
        """Add a host behind a router, with an IPv6 address only."""
        device, prefix = self._cable(router, name)
        self._carry(router, device)
        self.on(name, f"ip route add default via {prefix}1")
        return device, f"{prefix}2"

    def monitor(self, router, allow="fd00::/48"):
        device, address = self.host(router, f"h{router}")
        self.monitors.append({"switch": router, "address": address})
        self.agents.append(listen := f"unix:{self.net.folder}/agent-{router}.sock")
        agent = [*ELDM, "agent", "--interface", device, "--listen", listen, "--allow", allow]
        self.net.spawn(f"agent {router}", ["ip", "netns", "exec", f"r-h{router}", *agent])

    def p4_switch(self, router, name, prefix):
        """Add a P4 switch for `prefix`, whose port 2 faces a router. Returns the router's MAC."""
        mac, neighbour = "02:00:00:00:00:99", "fe80::99"
        self.net.plug(f"{name}-2", "stub")
        self.net.sh(f"ip link set stub netns r-{router} address {mac}")
        self.on(router, "ip link set stub up; ip address add fd00:0:0:99::1/64 dev stub")
        self.on(router, f"ip neighbour add {neighbour} lladdr 02:00:00:00:00:98 dev stub")
        self.on(router, f"ip route add {prefix} via {neighbour} dev stub")
        self._carry(router, "stub")
        self.net.start(name)
        return mac

    def stamp(self, *routers):
        for router in routers if can_stamp() else ():
            self.on(router, "ip ioam namespace add 0")

    def filter(self, router, inside=None):
        """Load the manual's filter on a router, with its two sets filled in."""
        names = ", ".join(f'"{name}"' for name in inside or self.interfaces[router])
        text = (ROOT / "deploy/eldm-router.nft").read_text().replace('"eth1", "eth2"', names)
        (self.net.folder / "filter.nft").write_text(text)
        self.on(router, f"nft -f {self.net.folder}/filter.nft")

    def fill_queue(self, router, device, to):
        """Keep a queue of 10 Mbit/s some 40 ms full, with real packets."""
        self._send(router, device, to, "flood", _FLOOD)

    def send_bursts(self, router, device, to):
        """Fill a queue of 10 Mbit/s with 45 packets, every 100 to 300 ms."""
        self._send(router, device, to, f"bursts on {device}", _BURSTS)

    def overload(self, router, device, to, label):
        """Send 12 Mbit/s into a queue of 10, which holds 30 ms and drops the rest."""
        self._send(router, device, to, label, _OVERLOAD, limit=37_500)

    def _send(self, router, device, to, label, script, limit="1mb"):
        self.on(
            router, f"tc qdisc replace dev {device} root tbf rate 10mbit burst 3000 limit {limit}"
        )
        command = ["ip", "netns", "exec", f"r-{router}", sys.executable, "-Sc", script, to]
        self.net.spawn(label, command)

    def network_file(self, folder):
        for listen in self.agents:
            eventually(lambda listen=listen: accepts(listen))
        document = {"links": self.links, "monitors": self.monitors, "agents": self.agents}
        (folder / "routers.yaml").write_text(yaml.safe_dump(document))
        return folder / "routers.yaml"


@contextmanager
def routers(links="ab bc ca cd", monitors="a", stamping=None, kind="embedded", allow="fd00::/48"):
    """By default a triangle, and a bridge. The first monitor has link 1, and the links follow."""
    with wired(kind) as net:
        wiring = Routers(net)
        wiring.monitor(monitors[0], allow)
        for a, b in links.split():
            wiring.link(a, b)
        for router in monitors[1:]:
            wiring.monitor(router)
        wiring.stamp(*(set(links) - {" "} if stamping is None else stamping))
        yield wiring
