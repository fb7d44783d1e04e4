"""A draft topology that readers fill with switches, hosts and cables, and what they ignored."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from eldm.common.errors import InputError, counted, located, some
from eldm.common.tabular.tables import unused_note
from eldm.common.values import as_ipv4, as_mac
from eldm.topologies.builder import UNASSIGNED, Builder
from eldm.topologies.model import Link, Monitor, Switch, Topology
from eldm.topologies.readers.cables import Cable, CableReader, Port
from eldm.topologies.readers.ports import number_interfaces


class Addresses(NamedTuple):
    """The IP and MAC addresses of a host's interface."""

    ip: str | None = None
    mac: str | None = None


def addresses(ip: object, mac: object) -> Addresses:
    """Validate a host's addresses from a file. The IPv4 address may have a prefix length."""
    return Addresses(
        as_ipv4(str(ip).partition("/")[0], "the host's ip") if ip else None,
        as_mac(mac, "the host's mac") if mac else None,
    )


class Draft:
    """A topology being read. When it is built, each switch's first host becomes its monitor."""

    def __init__(self, name: str) -> None:
        self.reader = CableReader()
        self.notes: list[str] = []
        self.hosts: dict[str, Addresses] = {}
        self.facing: dict[tuple[str, str], Addresses] = {}
        """A host's addresses on its link to one switch, where they are given for each link."""
        self.spare_hosts_are = "unused"
        """What a note says of the hosts that are not monitors."""
        self._builder, self._has_switches = Builder(name), False
        self._cables: list[tuple[str, Cable, bool]] = []
        self._cli_inputs: list[str] = []
        self._unused: dict[str, dict[str, None]] = defaultdict(dict)

    def __contains__(self, key: str) -> bool:
        return key in self._builder or key in self.hosts

    def add_switch(self, key: str, switch: Switch | None = None) -> None:
        """Add a switch, named after its key unless one is given."""
        self._builder.add_switch(key, switch)
        self._has_switches = True

    def add_cable(self, where: str, cable: Cable, *, directed: bool = False) -> None:
        """Add a cable. Opposite ones form one link if `directed`, or if their ports match."""
        self._cables.append((where, cable, directed or None not in (cable.a_port, cable.b_port)))

    def ignore(self, what: str, names: Iterable[str]) -> None:
        """Record the names of things of one kind that were ignored, for a note to the user."""
        self._unused[what] |= dict.fromkeys(names)

    def note_cli_files(self, switch: str, keys: Iterable[str]) -> list[str]:
        """Note a switch's file for BMv2's own CLI, if its keys name one, and return the others."""
        keys = list(keys)
        if "cli_input" in keys:
            self._cli_inputs.append(switch)
        return [key for key in keys if key != "cli_input"]

    def build(self) -> Topology:
        """Return the topology, with notes on all that was assumed or ignored."""
        if self.hosts and not self._has_switches:
            raise InputError(f"it has no switches, and only hosts ({some(list(self.hosts))})")
        ends = (end for _, x, _ in self._cables for end in ((x.a, x.a_port), (x.b, x.b_port)))
        numbers, port_notes = number_interfaces(end for end in ends if end[0] not in self.hosts)

        def number(switch: str, port: Port) -> int:
            if port is None:
                return UNASSIGNED
            return numbers[switch, port] if isinstance(port, str) else port

        monitors: dict[str, str] = {}
        taken: set[str | None] = set()
        for where, x, mirrors in self._cables:
            with located(where):
                if x.a not in self.hosts and x.b not in self.hosts:
                    ports = number(x.a, x.a_port), number(x.b, x.b_port)
                    figures = x.capacity_mbps, x.delay_ms, x.reverse_delay_ms, x.distance_km
                    link = Link(x.a, x.b, *ports, *figures, description=x.description)
                    link = replace(link, a_interface=x.interfaces[0], b_interface=x.interfaces[1])
                    self._builder.add_link(link, mirrors=mirrors)
                    continue
                x = x if x.a in self.hosts else x.turned()
                if x.b in self.hosts:
                    self.ignore("links between hosts", [f"{x.a} - {x.b}"])
                    continue
                if x.delay_ms or x.capacity_mbps:
                    self.ignore("delays and capacities of the links to hosts", [x.a])
                own, general = self.facing.get((x.a, x.b), Addresses()), self.hosts[x.a]
                ip, mac = own.ip or general.ip, own.mac or general.mac
                if x.b not in monitors and (ip is None or ip not in taken):
                    port = None if x.b_port is None else number(x.b, x.b_port)
                    self._builder.add_monitor(Monitor(x.b, port, ip, mac))
                    monitors[x.b] = x.a
                    taken.add(ip)

        self.ignore("link attributes", self.reader.unused)
        if self._cli_inputs:
            self.notes.append(
                f"the 'cli_input' of {some(self._cli_inputs)} is not loaded: it is for BMv2's "
                "Thrift CLI, and ELDM uses P4Runtime"
            )
        self._builder.notes += [
            *self.notes,
            *self._host_notes(set(monitors.values())),
            *self.reader.notes,
            *port_notes,
            *(note for what, x in self._unused.items() for note in unused_note(what, list(x))),
        ]
        return self._builder.build()

    def _host_notes(self, monitors: set[str]) -> list[str]:
        if not self.hosts:
            return []
        spare = [host for host in self.hosts if host not in monitors]
        note = (
            f"found {counted(len(self.hosts), 'host')} ({some(list(self.hosts))}); "
            "each switch's first host is its monitor"
        )
        return [f"{note}; {self.spare_hosts_are}: {some(spare)}" if spare else note]
