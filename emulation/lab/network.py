"""Builds and controls the Mininet network. This code runs only inside the lab's namespaces."""

import json
import math
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import Node, Switch

from eldm.common.errors import EldmError
from eldm.emulation.lab import routers
from eldm.emulation.lab.clocks import Clocks
from eldm.emulation.lab.hosts.commands import INTERFACE, ip_arguments
from eldm.emulation.lab.links.bursts import BURST_MBPS, Bursts
from eldm.emulation.lab.links.impairment import (
    DelayLine,
    Impairment,
    has_netem,
    netem_command,
    rate_command,
)
from eldm.emulation.lab.priority import hurry_process
from eldm.emulation.lab.specification import DELAYS_FILE, Specification
from eldm.emulation.lab.switches import switch_command
from eldm.topologies.delays import configured_delays
from eldm.topologies.project import Host

_GATEWAY_MAC = "02:00:a9:fe:00:01"
_OFFLOADS = ("rx", "off", "tx", "off", "sg", "off", "tso", "off", "gso", "off", "gro", "off")
_IPV6_SETTINGS = Path("/proc/sys/net/ipv6/conf")
_START_DEADLINE_S = 60
_AGENT_LIMITS = ("--allow", "0.0.0.0/0,::/0", "--allow-labels", "16-1048575", "--max-rate", "10000")
"""Nothing can leave the lab, so its agents may probe anything."""


class Network:
    """The lab's switches, links and hosts. The hosts that are monitors run agents."""

    has_ioam = True
    """Whether the switches can write IOAM timestamps."""

    def __init__(self, specification: Specification, folder: Path) -> None:
        self._specification, self._folder = specification, folder
        self._topology = topology = specification.topology
        self._gateway = routers.GATEWAYS[topology.ip_version]
        clock_ppm = specification.clock_ppm
        self.clocks = Clocks(topology.graph.names, clock_ppm, folder) if clock_ppm else None
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._logs: dict[str, Path] = {}
        self._bursts: dict[int, Bursts] = {}
        self._line: DelayLine | None = None
        rates = [link.capacity_mbps for link in topology.links for _ in range(2)]
        delays_ms, _ = configured_delays(topology)
        self._configured = [Impairment(d, 0, rate) for d, rate in zip(delays_ms, rates)]
        self.impairments = list(self._configured)
        self._publish_delays(self.impairments)
        self.uses_netem = has_netem()

        _disable_ipv6(None)
        Mininet.inited = True  # its init() would change this machine's sysctls
        self._net = Mininet(switch=Switch, controller=None, build=False)
        # Mininet builds shell commands from names, so it never gets the user's.
        names, hosts = enumerate(topology.graph.names, 1), specification.hosts
        self.switches = {name: self._add_switch(f"s{n}") for n, name in names}
        self.hosts = {x.name: self._add_host(f"h{n}", x) for n, x in enumerate(hosts, 1)}
        self.addresses = {host.name: str(host.address) for host in hosts}
        self._add_links()
        for link in self._net.links:
            # With offloads on, TCP and UDP packets would leave with unfinished checksums.
            for end in (link.intf1, link.intf2):
                _run(end.node, "ethtool", "-K", end.name, *_OFFLOADS)
        self._net.build()
        self._assign_addresses()

    def _add_switch(self, name: str) -> Any:
        return self._net.addSwitch(name)

    def _configure_host(self, host: Any) -> None:
        _disable_ipv6(host)

    def _add_host(self, name: str, host: Host) -> Any:
        node = self._net.addHost(name, ip=None, mac=host.mac)
        self._configure_host(node)
        interface = None if host.name == host.switch else INTERFACE
        switch = self.switches[host.switch]
        self._net.addLink(node, switch, port2=host.port, addr2=_GATEWAY_MAC, intfName1=interface)
        return node

    def _assign_addresses(self) -> None:
        """Give each host its address, and routes by way of a gateway that needs no ARP.

        A project's host gets such a route only for the probes, and otherwise the routes and ARP
        entries that its commands ask for.
        """
        for host in self._specification.hosts:
            node, is_projects = self.hosts[host.name], host.prefix_length is not None
            device, length = (
                ("dev", node.defaultIntf().name),
                f"/{host.prefix_length}" * is_projects,
            )
            _run(node, "ip", "address", "add", f"{host.address}{length}", *device)
            _run(node, "ip", "neighbour", "add", self._gateway, "lladdr", _GATEWAY_MAC, *device)
            for prefix in self._specification.helpers if is_projects else ["default"]:
                _run(
                    node, "ip", "route", "replace", prefix, "via", self._gateway, *device, "onlink"
                )
            for command in host.commands:
                if arguments := ip_arguments(command, host.name):
                    try:
                        _run(node, "ip", *arguments)
                    except EldmError as error:
                        raise EldmError(f"{host.name}'s command {command!r}: {error}") from None

    def _add_links(self) -> None:
        if self.uses_netem:
            for link in self._topology.links:
                a, b = self.switches[link.a], self.switches[link.b]
                self._net.addLink(a, b, port1=link.a_port, port2=link.b_port)
            for arc, impairment in enumerate(self.impairments):
                self._apply(arc, impairment)
                if impairment.rate_mbps:
                    _run(self._tail(arc), *rate_command(self._interface(arc), impairment.rate_mbps))
            return
        graph, wire = self._topology.graph, Node("wire", inNamespace=False)
        for arc, tail in enumerate(graph.tail):
            self._net.addLink(self.switches[graph.names[tail]], wire, graph.port[arc], arc)
        self._line = DelayLine(
            [wire.intfs[arc].name for arc in range(graph.arc_count)], self.impairments
        )
        threading.Thread(target=self._line.run, daemon=True).start()

    def _tail(self, arc: int) -> Any:
        graph = self._topology.graph
        return self.switches[graph.names[graph.tail[arc]]]

    def _interface(self, arc: int) -> str:
        return str(self._tail(arc).intfs[self._topology.graph.port[arc]].name)

    def _publish_delays(self, impairments: Sequence[Impairment]) -> None:
        """Write the delays where the lab's owner can read them without waiting for an answer."""
        scratch = self._folder / f"new-{DELAYS_FILE}"
        scratch.write_text(json.dumps([impairment.delay_ms for impairment in impairments]))
        scratch.replace(self._folder / DELAYS_FILE)

    def _apply(self, arc: int, impairment: Impairment) -> None:
        if impairment.delay_ms != self.impairments[arc].delay_ms:  # before any probe can show it
            self._publish_delays(
                [*self.impairments[:arc], impairment, *self.impairments[arc + 1 :]]
            )
        if self._line:
            self._line.impairments[arc] = impairment
        else:
            _run(self._tail(arc), *netem_command(self._interface(arc), impairment))
        self.impairments[arc] = impairment

    def impair(self, arc: int, extra_ms: float | None, loss: float | None) -> None:
        """Set an arc's added delay and its loss. None leaves that setting as it is."""
        impairment = self.impairments[arc]
        if extra_ms is not None:
            impairment = replace(impairment, delay_ms=self._configured[arc].delay_ms + extra_ms)
        self._apply(arc, impairment if loss is None else replace(impairment, loss=loss))

    def burst(self, arc: int, peak_ms: float) -> None:
        """Start bursts that fill an arc's queue to this depth, or stop them with 0."""
        if running := self._bursts.pop(arc, None):
            running.stop()
        rate_mbps = self._configured[arc].rate_mbps
        if peak_ms:
            rate_mbps = min(rate_mbps or BURST_MBPS, BURST_MBPS)
            self._bursts[arc] = Bursts(
                self._tail(arc).pid, self._interface(arc), peak_ms, rate_mbps
            )
        if rate_mbps != self.impairments[arc].rate_mbps:
            self._apply(arc, replace(self.impairments[arc], rate_mbps=rate_mbps))
            if not self._line:
                _run(self._tail(arc), *rate_command(self._interface(arc), rate_mbps or math.inf))

    def start(self, switches: list[str], agents: list[str]) -> None:
        """Start the switches and the agents at these switches, and wait until all listen."""
        waiting, specification = {}, self._specification
        kind, flags = specification.switch, specification.bmv2_flags
        for name in switches:
            node = self.switches[name]
            switch = self._topology.switches[self._topology.graph.index[name]]
            ports = {node.ports[i]: i.name for i in node.intfList() if i.name != "lo"}
            address, scratch = str(switch.address), str(self._folder / node.name)
            command = switch_command(kind, ports, switch.device_id, address, scratch, flags)
            prefix = self.clocks.prefix(name, kind) if self.clocks else []
            self.spawn(
                f"switch {name}",
                node,
                [*prefix, *command],
                specification.working_folder if flags else None,
            )
            waiting[f"switch {name}"] = address
        for name in agents:
            host = self.hosts[next(x.name for x in specification.hosts if x.switch == name)]
            command = [
                sys.executable,
                "-m",
                "eldm",
                "agent",
                "--listen",
                specification.agents[name],
            ]
            command += ["--interface", host.defaultIntf().name, *_AGENT_LIMITS]
            self.spawn(f"agent {name}", host, command)
            waiting[f"agent {name}"] = specification.agents[name]
        deadline = time.monotonic() + _START_DEADLINE_S + len(waiting)
        for label, address in waiting.items():
            self._await(label, address.removeprefix("unix:"), deadline)
        # The priority is raised only now, since starting takes much of a core.
        for name in switches:
            hurry_process(self._processes[f"switch {name}"].pid)

    def spawn(self, label: str, node: Any, command: list[str], folder: str | None = None) -> None:
        """Run a command on a node, in place of any earlier one with this label."""
        self.stop(label)
        self._logs[label] = self._folder / f"{node.name}-{label.split()[0]}.log"
        with self._logs[label].open("wb") as log:
            self._processes[label] = node.popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=folder
            )

    def stop(self, label: str) -> None:
        """Kill a process, as a crash would."""
        if process := self._processes.get(label):
            process.kill()
            process.wait()

    def _await(self, label: str, path: str, deadline: float) -> None:
        while self._processes[label].poll() is None and time.monotonic() < deadline:
            with socket.socket(socket.AF_UNIX) as attempt:
                if attempt.connect_ex(path) == 0:
                    return
            time.sleep(0.02)
        last_words = " ".join(self._logs[label].read_text(errors="replace").split())[-300:]
        raise EldmError(f"the lab's {label} did not start; its log ends: {last_words or 'nothing'}")


class RouterNetwork(Network):
    """A lab whose switches are Linux routers. Each is a namespace, and needs no process."""

    def _add_switch(self, name: str) -> Any:
        router = self._net.addHost(name, ip=None)
        _set_ipv6(router, routers.ROUTER_SETTINGS)
        try:
            if self.has_ioam:
                _run(router, *routers.IOAM_COMMAND)
                _set_ipv6(router, routers.IOAM_SETTINGS)
        except EldmError:
            self.has_ioam = False
        return router

    def _configure_host(self, host: Any) -> None:
        _set_ipv6(host, routers.HOST_SETTINGS)

    def _assign_addresses(self) -> None:
        super()._assign_addresses()
        network = self._topology
        ports = {
            (name, port): routers.Port(interface.name, interface.MAC())
            for name, router in self.switches.items()
            for port, interface in router.intfs.items()
        }
        for name, commands in routers.router_commands(network, ports).items():
            try:
                _run(self.switches[name], "ip", "-batch", "-", typed="\n".join(commands))
            except EldmError as error:
                needs = "; compressed SIDs need Linux 6.6 with CONFIG_IPV6_SEG6_LWTUNNEL"
                raise EldmError(f"{error}{needs * bool(network.csid_blocks)}") from None
        for name, commands in routers.label_commands(network, ports).items():
            if commands:
                _run(self.switches[name], "sh", "-c", routers.mpls_settings(network))
                _run(self.switches[name], "ip", "-M", "-batch", "-", typed="\n".join(commands))

    def start(self, switches: list[str], agents: list[str]) -> None:
        super().start([], agents)


def _run(node: Any, *command: str, typed: str = "") -> None:
    prefix = ["mnexec", "-a", str(node.pid)] if node and node.inNamespace else []
    result = subprocess.run(
        [*prefix, *command], input=typed, capture_output=True, text=True, check=False
    )
    if result.returncode:
        raise EldmError(f"`{' '.join(command)}` failed in the lab: {result.stderr.strip()}")


def _set_ipv6(node: Any, settings: Mapping[str, int]) -> None:
    steps = (f"echo {value} > {_IPV6_SETTINGS / name}" for name, value in settings.items())
    _run(node, "sh", "-c", " && ".join(steps))


def _disable_ipv6(node: Any) -> None:
    """Turn IPv6 off for a node's future interfaces, so that the links carry no stray frames."""
    if _IPV6_SETTINGS.exists():
        _set_ipv6(node, {"default/disable_ipv6": 1})
