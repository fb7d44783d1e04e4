"""Backbones of Linux routers with netem on their links, wired by hand and with no help from ELDM.

The namespace 'r-a' is the router a. Link N is 'ethN' at both of its ends, and has 10.0.N.0/24 and
fd00:0:0:N::/64. The monitor's host 'r-host' is on link 0, at 10.0.0.2 and fd00::2.
"""

import shlex
from contextlib import contextmanager

import yaml

from tests.kernel.guest import UNPACKED
from tests.support.helpers import ELDM, accepts, eventually
from tests.support.wiring.wired import wired

HOST = {4: "10.0.0.2", 6: "fd00::2"}
_LIBRARIES = f"LD_LIBRARY_PATH={next(iter(UNPACKED.glob('usr/lib/*-gnu/frr')), '')}"
_SETTINGS = (
    "net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0 "
    "net.ipv6.conf.all.seg6_enabled=1 net.ipv6.conf.default.seg6_enabled=1 "
    "net.ipv6.conf.default.ioam6_enabled=1"
)
_FRR_USER = """
cp /etc/passwd /etc/group /run
grep -q ^frr: /run/passwd || echo frr:x:9301:9301::/:/bin/false >> /run/passwd
grep -q ^frr: /run/group || printf 'frr:x:9301:\\nfrrvty:x:9302:frr\\n' >> /run/group
for name in passwd group; do mount --bind /run/$name /etc/$name; done
mkdir -p /run/frr /run/tmp && chown frr:frr /run/frr /run/tmp && mount --bind /run/tmp /var/tmp
"""


class Backbone:
    def __init__(self, net):
        self.net, self.routers = net, []
        self.links = {}
        """For each link's number: its two routers, and its delay each way in ms."""
        self.agent = f"unix:{net.folder}/agent.sock"

    def on(self, node, script):
        return self.net.sh(f"ip netns exec r-{node} sh -ec {shlex.quote(script)}")

    def batch(self, node, commands, program="ip"):
        (self.net.folder / "batch").write_text("".join(f"{x}\n" for x in commands))
        self.net.sh(f"{program} -n r-{node} -batch {self.net.folder}/batch")

    def number(self, router):
        return 1 + self.routers.index(router)

    def mac(self, router, link):
        return f"02:00:00:00:{self.number(router):02x}:{link:02x}"

    def ends_at(self, router):
        """Yield each link of a router, the router at its far end, and the last digit there."""
        for link, (a, b, _) in self.links.items():
            if router in (a, b):
                yield link, *((b, 2) if router == a else (a, 1))

    def build(self, links, monitor, versions=(4, 6)):
        """Wire the links, each given as two routers and a delay, and the monitor's host."""
        self.net.sh("ip netns add r-host")
        self.extend(links, versions)
        self.net.sh(f"ip link add eth0 netns r-{monitor} type veth peer name eth0 netns r-host")
        for node, digit in ((monitor, 1), ("host", 2)):
            self.batch(node, self._addressing(0, digit, (4, 6)))
        self.batch("host", ["route add default via 10.0.0.1", "route add default via fd00::1"])
        self.monitor = monitor

    def extend(self, links, versions=(4, 6)):
        new = dict(enumerate(links, len(self.links) + 1))
        self.links |= new
        touched = list(dict.fromkeys(end for link in links for end in link[:2]))
        for router in touched:
            if router not in self.routers:
                self.routers.append(router)
                self.net.sh(f"ip netns add r-{router}")
                self.on(router, f"sysctl -q {_SETTINGS}; ip ioam namespace add 0")
        ends = "eth{0} netns r-{1} address {2}"
        cables = (
            [ends.format(n, end, self.mac(end, n)) for end in link[:2]] for n, link in new.items()
        )
        self.batch("host", [f"link add {a} type veth peer name {b}" for a, b in cables])
        for router in touched:
            own = [(n, 3 - digit) for n, _, digit in self.ends_at(router) if n in new]
            steps = (step for end in own for step in self._addressing(*end, versions))
            self.batch(router, ["link set lo up", *steps])
            self.batch(router, [self._netem(n, new[n][2]) for n, _ in own], "tc")

    @staticmethod
    def _addressing(link, digit, versions):
        addresses = {4: f"10.0.{link}.{digit}/24", 6: f"fd00:0:0:{link}::{digit}/64 nodad"}
        own = (f"address add {addresses[version]} dev eth{link}" for version in versions)
        return [*own, f"link set eth{link} up"]

    @staticmethod
    def _netem(link, delay_ms, loss=0):
        return f"qdisc replace dev eth{link} root netem delay {delay_ms}ms loss {100 * loss}%"

    def impair(self, router, link, extra_ms=0, loss=0):
        """Add delay or loss to what a router sends over a link."""
        self.batch(router, [self._netem(link, self.links[link][2] + extra_ms, loss)], "tc")

    def carry_labels(self, *routers):
        for router in routers or self.routers:
            inputs = "for x in /proc/sys/net/mpls/conf/*/input; do echo 1 > $x; done"
            self.on(router, f"sysctl -q net.mpls.platform_labels=100000; {inputs}")

    def start_agent(self, *flags):
        agent = [*ELDM, "agent", "--interface", "eth0", "--listen", self.agent, *flags]
        self.net.spawn("agent", ["ip", "netns", "exec", "r-host", *agent])
        eventually(lambda: accepts(self.agent))

    def network_file(self, folder, version, router=None, **more):
        monitors = [{"switch": router or self.monitor, "address": HOST[version]}]
        document = {"monitors": monitors, "agents": [self.agent], **more}
        (folder / "backbone.yaml").write_text(yaml.safe_dump(document))
        return folder / "backbone.yaml"

    def start_frr(self, router, daemon, configuration=""):
        """Start one of FRR's daemons, in place of any that runs, and wait until it listens."""
        folder = self.net.folder / router
        if not folder.exists():
            self.net.folder.chmod(0o755)
            folder.mkdir()
            folder.chmod(0o777)
            (folder / "vtysh.conf").write_text("username root nopassword\n")
        self.net.stop(f"{daemon} {router}")
        (folder / f"{daemon}.conf").write_text(f"hostname {router}\n{configuration}")
        command = [
            *("ip", "netns", "exec", f"r-{router}", "unshare", "--uts", "env", _LIBRARIES),
            *(UNPACKED / "usr/lib/frr" / daemon, "--vty_port", "0", "--vty_socket", folder),
            *("-f", folder / f"{daemon}.conf", "-i", folder / f"{daemon}.pid"),
            *("-z", folder / "zserv.api", "--log", f"file:{folder}/{daemon}.log"),
        ]
        self.net.spawn(f"{daemon} {router}", command)
        eventually(lambda: accepts(f"unix:{folder}/{daemon}.vty"))

    def vtysh(self, router, *commands):
        """Return the shell command that gives FRR these commands. It works in any namespace."""
        folder = self.net.folder / router
        program = ["env", _LIBRARIES, UNPACKED / "usr/bin/vtysh", "--vty_socket", folder]
        program += ["--config_dir", folder, *(x for command in commands for x in ("-c", command))]
        return shlex.join(map(str, program))


@contextmanager
def backbone(links, monitor="a", versions=(4, 6)):
    with wired("linux") as net:
        net.sh(f"set -e; {_FRR_USER}")
        wiring = Backbone(net)
        wiring.build(links, monitor, versions)
        yield wiring
