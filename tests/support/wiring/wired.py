"""Switches and hosts wired by hand with `ip`, as an operator would, in namespaces of our own."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import yaml

from eldm.emulation.lab import machine
from eldm.emulation.lab.switches import switch_command
from eldm.topologies.model import Switch
from tests.support.helpers import ELDM, ROOT, accepts, eventually

GATEWAY = "169.254.0.1"


class Wired:
    """Port P of switch S is the interface 'S-P'. The host at S is the namespace 'host-S'."""

    def __init__(self, kind, folder, inside):
        self.kind, self.folder, self._inside = kind, folder, inside
        self._ports, self.switches, self.agents = {}, {}, []
        self.links, self.monitors = [], []

    def _ask(self, *request):
        print(json.dumps(request), file=self._inside.stdin, flush=True)
        status, output = json.loads(self._inside.stdout.readline())
        assert status == 0, (request, output)
        return output

    def sh(self, script):
        return self._ask("run", script)

    def spawn(self, label, command):
        self._ask("spawn", label, [str(part) for part in command])

    def stop(self, label):
        self._ask("stop", label)

    def signal(self, label, number):
        self._ask("signal", label, number)

    def plug(self, end, far):
        switch, port = end.split("-")
        self._ports.setdefault(switch, {})[int(port)] = end
        self.sh(f"ip link add {end} up type veth peer name {far} && ip link set {far} up")

    def _note_link(self, a, b):
        (x, p), (y, q) = a.split("-"), b.split("-")
        self.links.append({"from": x, "from_port": int(p), "to": y, "to_port": int(q)})

    def cable(self, a, b):
        self.plug(a, b)
        switch, port = b.split("-")
        self._ports.setdefault(switch, {})[int(port)] = b
        self._note_link(a, b)

    def bridge(self, name, *ends, forwards_lldp=False):
        """A Linux bridge. With its defaults it eats LLDP; one that learns nothing is a hub."""
        options = "group_fwd_mask 0x4000" if forwards_lldp else ""
        self.sh(f"ip link add {name} up type bridge mcast_snooping 0 ageing_time 0 {options}")
        for end in ends:
            self.plug(end, f"{end}x")
            self.sh(f"ip link set {end}x master {name}")
        if len(ends) == 2:
            self._note_link(*ends)

    def wire(self, a, b):
        """A link whose first direction does what `set_wire` says. See wire.py."""
        for end in (a, b):
            self.plug(end, f"{end}x")
        self._note_link(a, b)
        self.set_wire(a)
        rules = self.folder / f"{a}.json"
        self.spawn(
            f"wire {a}",
            [sys.executable, "-m", "tests.support.wiring.wire", f"{a}x", f"{b}x", rules],
        )

    def set_wire(self, a, **rules):
        (self.folder / "rules").write_text(json.dumps(rules))
        (self.folder / "rules").rename(self.folder / f"{a}.json")

    def host(self, end, address, *options):
        """A monitor, whose eth1 is a macvlan so that it can be made anew under the switch."""
        switch, port = end.split("-")
        self.plug(end, f"{end}x")
        self.sh(f"ip netns add host-{switch} && ip -n host-{switch} link set lo up")
        self.make_interface(end, address)
        self.agents.append(listen := f"unix:{self.folder}/agent-{switch}.sock")
        self.monitors.append({"switch": switch, "port": int(port), "address": address})
        agent = [*ELDM, "agent", "--interface", "eth1", "--listen", listen, *options]
        self.spawn(f"agent {switch}", ["ip", "netns", "exec", f"host-{switch}", *agent])

    def make_interface(self, end, address):
        host = f"host-{end.split('-')[0]}"
        self.sh(f"ip link add link {end}x name eth1 netns {host} type macvlan mode passthru")
        self.sh(f"ip -n {host} link set eth1 up")
        self.number(end, address)

    def number(self, end, address):
        ip = f"ip -n host-{end.split('-')[0]}"
        self.sh(
            f"{ip} address flush dev eth1 && {ip} address add {address}/24 dev eth1 && "
            f"{ip} neighbour replace {GATEWAY} lladdr 02:00:a9:fe:00:01 dev eth1 && "
            f"{ip} route replace 198.18.0.0/16 via {GATEWAY} dev eth1 onlink"
        )

    def start(self, *names, cpu_port=True, address=None):
        """Start these switches, or all that have not been, and wait until everything listens."""
        for name in names or [name for name in self._ports if name not in self.switches]:
            number = 1 + list(self._ports).index(name)
            listen = address or f"unix:{self.folder}/{name}.sock"
            switch = Switch(name, address=listen, device_id=number)
            scratch = f"{self.folder}/{name}"
            command = switch_command(self.kind, self._ports[name], number, switch.address, scratch)
            self.spawn(name, command if cpu_port else command[:-2])
            self.switches[name] = switch
        for listen in (*(switch.address for switch in self.switches.values()), *self.agents):
            eventually(lambda listen=listen: not listen.startswith("unix:") or accepts(listen))

    def network_file(self, folder, listed=True, **changes):
        switches = [
            {"name": s.name, "address": s.address, "device_id": s.device_id, "ports": 4}
            for _, s in sorted(self.switches.items())
        ]
        document = {"switches": switches, "agents": self.agents}
        document |= {"links": self.links, "monitors": self.monitors} if listed else {}
        (folder / "network.yaml").write_text(yaml.safe_dump(document | changes))
        return folder / "network.yaml"


@contextmanager
def wired(kind):
    with (
        tempfile.TemporaryDirectory(prefix="eldm-wired-") as folder,
        subprocess.Popen(
            [*machine.isolation(), sys.executable, "-m", "tests.support.wiring.command_runner"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=ROOT,
            env={**os.environ, "PATH": machine.search_path()},
        ) as inside,
    ):
        yield Wired(kind, Path(folder), inside)


@contextmanager
def triangle(kind, first="cable"):
    """Switches a, b and c, and a monitor at a. `first` is what joins a to b."""
    with wired(kind) as net:
        net.host("a-1", "10.0.0.1")
        getattr(net, first)("a-2", "b-2")
        net.cable("b-3", "c-2")
        net.cable("c-3", "a-3")
        net.start()
        yield net


@contextmanager
def triangle_with_leaf(kind):
    """The same triangle, and a switch d that hangs on c alone."""
    with wired(kind) as net:
        net.host("a-1", "10.0.0.1")
        for ends in (("a-2", "b-2"), ("b-3", "c-2"), ("c-3", "a-3"), ("c-4", "d-2")):
            net.cable(*ends)
        net.start()
        yield net
