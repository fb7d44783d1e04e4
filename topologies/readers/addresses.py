"""Builds a network of routers from their saved `ip -json address`. Shared prefixes are links."""

import ipaddress
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from eldm.common.documents import parse_json
from eldm.common.errors import InputError, located, quoted, some, suggestion
from eldm.common.files import MIB, read_text
from eldm.common.values import as_description, as_integer, as_list, as_mapping, as_name, required
from eldm.topologies.builder import Builder, check_size
from eldm.topologies.model import Link, Monitor, Topology
from eldm.topologies.routers import check_routers, is_routable

MAX_BYTES = 16 * MIB
_COMMAND = "`ip -json address`"
_UNFIT = ("temporary", "dadfailed")
"""An address with one of these flags will soon be gone, or never worked."""

_Segment = ipaddress.IPv6Network | frozenset[ipaddress.IPv6Address]
"""What two interfaces on one link share: a prefix, or both addresses of a point-to-point link."""


class _Address(NamedTuple):
    segment: _Segment
    own: ipaddress.IPv6Address
    is_deprecated: bool
    """Such an address works, but is not chosen as a source, and may be on its way out."""


@dataclass(frozen=True)
class _Port:
    node: str
    index: int
    name: str
    is_up: bool
    addresses: tuple[_Address, ...]
    has_unfit: bool
    """Whether it also has a routable address that cannot be used."""
    description: str | None

    def __str__(self) -> str:
        return f"{self.node}:{self.name}"


def holds_addresses(path: Path) -> bool:
    """Say whether a path is a folder, or a file that looks like the output of `ip address`."""
    try:
        start = read_text(path, MAX_BYTES).content.lstrip()[:2000]
    except InputError:
        return path.is_dir()
    return (start.startswith("[") and '"ifindex"' in start) or start.startswith("1: lo:")


def read_addresses(paths: Sequence[Path], hosts: Collection[str]) -> Topology:
    """Read the files into a topology. Each is named after its router, or after one of `hosts`."""
    files = _files(paths)
    for host in hosts:
        if host not in files:
            hint = suggestion(host, files)
            raise InputError(f"--monitors: no file is named after {quoted(host)}{hint}")
    ports: list[_Port] = []
    for node, path in files.items():
        with located(path):
            ports += _ports(node, parse_json(_json_text(path)))

    builder = Builder(paths[0].resolve().name or "routers" if paths[0].is_dir() else "routers")
    matcher = _Matcher(ports, hosts)
    linked = {name for link in matcher.links for name in (link.a, link.b)}
    if not linked:
        found = "".join(f"; {note}" for note in matcher.notes)
        raise InputError(f"no two routers share an IPv6 prefix{found}")
    for name in files:
        if name in linked:
            builder.add_switch(name)
        elif name not in hosts:
            matcher.notes.append(f"{name} is left out, since none of its interfaces was matched")
    for link in matcher.links:
        builder.add_link(link)
    for host in hosts:
        if (monitor := matcher.monitors.get(host)) is None or monitor.switch not in linked:
            reason = matcher.refusals.get(
                host, "shares no IPv6 prefix with a router that has links"
            )
            raise InputError(f"the host {host} {reason}")
        builder.add_monitor(monitor)
    builder.notes += matcher.notes
    network = builder.build()
    check_routers(network)
    return network


def _files(paths: Sequence[Path]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for given in paths:
        inside = sorted(given.glob("[!.]*.[jJ][sS][oO][nN]")) if given.is_dir() else [given]
        for path in inside:
            if path.name.endswith(".state.json") and path != given:
                continue
            name = as_name(path.stem if path.suffix.lower() == ".json" else path.name, "a file")
            if files.setdefault(name, path) != path:
                raise InputError(f"{files[name]} and {path} both name {quoted(name)}")
        if not inside:
            raise InputError(f"{given}: it holds no .json files")
    check_size(len(files), 0)
    return files


def _json_text(path: Path) -> str:
    text = read_text(path, MAX_BYTES).content
    if text.lstrip()[:1] not in "[{":
        raise InputError(f"it must be the output of {_COMMAND}, and is not JSON")
    return text


def _ports(node: str, document: object) -> Iterator[_Port]:
    entries = as_list(document, f"the output of {_COMMAND}")
    for number, entry in enumerate(entries, 1):
        with located(f"interface {number}"):
            # `ip` leaves an empty entry for each interface that it filters out.
            if not (fields := as_mapping(entry, "it")):
                continue
            index = as_integer(required(fields, "ifindex"), "'ifindex'", 1, 2**31)
            name = as_name(required(fields, "ifname"), "'ifname'")
            flags = as_list(fields.get("flags", []), "'flags'")
            if "addr_info" not in fields:
                raise InputError(f"it has no 'addr_info'; save the output of {_COMMAND}")
            listed = (as_mapping(x, "an address") for x in as_list(fields["addr_info"], "it"))
            found = [(any(map(x.get, _UNFIT)), own) for x in listed if (own := _address(x))]
            fit = sorted((x for unfit, x in found if not unfit), key=lambda x: x.is_deprecated)
            is_up = "UP" in flags and "NO-CARRIER" not in flags
            if ("LOOPBACK" not in flags and "master" not in fields) or fit:
                addresses = () if "LOOPBACK" in flags else tuple(fit)
                description = as_description(fields.get("ifalias"))
                yield _Port(node, index, name, is_up, addresses, len(found) > len(fit), description)


def _address(fields: dict[str, Any]) -> _Address | None:
    if fields.get("family") != "inet6":
        return None
    length = as_integer(required(fields, "prefixlen"), "'prefixlen'", 0, 128)
    try:
        own = ipaddress.IPv6Address(str(required(fields, "local")))
        peer = ipaddress.IPv6Address(str(fields.get("address", own)))
    except ValueError:
        raise InputError(f"{quoted(fields['local'])} or its peer is no IPv6 address") from None
    if not is_routable(own):
        return None
    prefix = ipaddress.IPv6Network((peer, length), strict=False)
    is_pair = peer != own and (length >= 127 or peer != prefix.network_address)
    return _Address(
        frozenset((own, peer)) if is_pair else prefix, own, bool(fields.get("deprecated"))
    )


def _segments(ports: Sequence[_Port], hosts: Collection[str]) -> list[dict[_Port, _Address]]:
    """Group the interfaces that share a segment, with the best segments for a link first."""
    found: dict[_Segment, dict[_Port, _Address]] = defaultdict(dict)
    for port in ports:
        for address in port.addresses:
            found[address.segment].setdefault(port, address)
    peers = {x: pair for pair in found if isinstance(pair, frozenset) for x in pair}
    lengths = sorted({x.prefixlen for x in found if not isinstance(x, frozenset)}, reverse=True)

    # An address that is alone in its prefix joins the interface that names it as its peer. A host's
    # also joins a router's prefix that holds it, as a /128 from DHCPv6 must.
    for segment, members in found.items():
        if len(members) == 1:
            ((port, address),) = members.items()
            wider = (ipaddress.IPv6Network((address.own, n), strict=False) for n in lengths)
            for holder in (peers.get(address.own, segment), *(wider if port.node in hosts else ())):
                others = [x for x in found.get(holder, ()) if x.node not in hosts]
                has_room = port.node in hosts or len(others) == 1
                if others and has_room and all(x.node != port.node for x in others):
                    found[holder][port] = members.pop(port)
                    break

    def rank(members: dict[_Port, _Address]) -> tuple[bool, bool]:
        is_lan = len(members) > 2 and any(port.node in hosts for port in members)
        return any(address.is_deprecated for address in members.values()), not is_lan

    return sorted(found.values(), key=rank)


class _Matcher:
    """Finds the links and the monitors, and notes every interface that is part of neither."""

    def __init__(self, ports: Sequence[_Port], hosts: Collection[str]) -> None:
        self.links: list[Link] = []
        self.monitors: dict[str, Monitor] = {}
        self.refusals: dict[str, str] = {}
        """Why a host cannot be a monitor, where that is not for lack of a shared prefix."""
        self._hosts, self._matched = hosts, set[_Port]()
        self._order = {port: at for at, port in enumerate(ports)}
        self._reasons: dict[_Port, str] = {}
        self._owners: dict[ipaddress.IPv6Address, set[object]] = defaultdict(set)
        for port in ports:
            # A router may give one address to all its interfaces that name a peer.
            for segment, own, _ in port.addresses:
                self._owners[own].add(port.node if isinstance(segment, frozenset) else port)
            if port.has_unfit and not port.addresses:
                self._reasons[port] = "only temporary addresses, or ones that another machine has"
        usable = {port.node for port in ports if port.addresses}
        self.refusals |= {
            x.node: f"has {y}" for x, y in self._reasons.items() if x.node not in usable
        }
        self._shared: dict[str, tuple[Monitor, str]] = {}
        for members in _segments(ports, hosts):
            self._match(members)
        lans = {host: x for host, x in self._shared.items() if host not in self.monitors}
        self.monitors |= {host: monitor for host, (monitor, _) in lans.items()}

        unmatched: dict[str, list[str]] = defaultdict(list)
        for port in ports:
            if port in self._matched:
                if not port.is_up:
                    unmatched["down when saved, and listed all the same"].append(str(port))
            elif port.node not in hosts and port.is_up and port.name != "lo":
                reason = self._reasons.get(port, "no IPv6 address beyond the link")
                unmatched[f"not matched, with {reason}"].append(str(port))
        self.notes = [f"{what}: {some(names, 20)}" for what, names in unmatched.items()]
        self.notes += [note for _, note in lans.values()]

    def _match(self, members: dict[_Port, _Address]) -> None:
        routers = sorted(
            (x for x in members if x.node not in self._hosts), key=self._order.__getitem__
        )
        hosts = {port.node: str(x.own) for port, x in members.items() if port.node in self._hosts}
        if any(len(self._owners[members[port].own]) > 1 for port in routers):
            reason = "an address that another interface has too"
        elif len({port.node for port in routers}) < len(routers):
            reason = "a prefix or a peer that is on two interfaces of one router"
        elif len(routers) > 2:
            reason = "a prefix that more than two routers share"
        else:
            reason = "a prefix that no other file has"
            if len(routers) == 2 and self._matched.isdisjoint(routers):
                self._add_link(routers[0], routers[1], members, hosts)
            for host, address in hosts.items() if len(routers) == 1 else ():
                monitor = Monitor(routers[0].node, routers[0].index, address)
                if self.monitors.setdefault(host, monitor) is monitor:
                    self._matched.update(routers)
        if len(routers) > 1:
            why = f"they have {reason}"
            why = "each has a monitor already" if self._matched.issuperset(routers) else why
            self.refusals |= dict.fromkeys(hosts, f"cannot use the routers on its prefix: {why}")
        for port in routers:
            self._reasons.setdefault(port, reason)

    def _add_link(
        self, a: _Port, b: _Port, members: dict[_Port, _Address], hosts: dict[str, str]
    ) -> None:
        """Add the link between two routers, and offer one of them to each host on its prefix."""
        link = Link(a.node, b.node, a.index, b.index, description=a.description or b.description)
        link = replace(link, a_interface=a.name, b_interface=b.name)
        self.links.append(replace(link, sid=str(members[b].own), reverse_sid=str(members[a].own)))
        self._matched.update((a, b))
        for router, (host, address) in zip((a, b), hosts.items()):
            note = f"{host} is on the link {a.node}-{b.node}, and is the monitor at {router.node}"
            self._shared.setdefault(host, (Monitor(router.node, None, address), note))
