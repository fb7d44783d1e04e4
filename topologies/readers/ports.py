"""Port numbers for interfaces that a file gives by name."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from eldm.common.errors import quoted, some
from eldm.topologies.readers.cables import Port

_LAST_NUMBER = re.compile(r"(?<!\d)\d{1,9}$")
_SUBDIVIDED = re.compile(r"\d[s.:_]\d+$|^e\d+-\d+-\d+$")
"""The name of one lane of a breakout cable, or of a VLAN: swp1s0, eth1.100, et-0/0/1:2."""
WITH_PORT = re.compile(r"(.+)(?::|-(?=eth\d))((?:[A-Za-z][\w-]*? ?)?(?:\d+/)*(?:0|[1-9]\d{0,3}))")
"""A switch and its port in one word: s1:3, r1:Gi0/3, s1-eth3."""


def port_name_notes(names: Iterable[str]) -> list[str]:
    """Return a note if several of these switch names look like ports of one switch."""
    found = [match for name in names if (match := WITH_PORT.fullmatch(name))]
    if len({match[1] for match in found}) == len(found):
        return []
    return [f"took {quoted(found[0][0])} and the like for names; any ports must be given apart"]


def number_interfaces(
    ends: Iterable[tuple[str, Port]],
) -> tuple[dict[tuple[str, str], int], list[str]]:
    """Return a port number for each switch and interface name, and notes on how they were chosen.

    The port is the name's last number, unless that is missing or shared with another interface.
    """
    on_switch: dict[str, dict[int | str, int | None]] = defaultdict(dict)
    for switch, port in ends:
        if isinstance(port, str):
            last = None if _SUBDIVIDED.search(port) else _LAST_NUMBER.search(port)
            on_switch[switch][port] = int(last[0]) if last else None
        elif port is not None:
            on_switch[switch][port] = port

    numbers, read, doubtful = {}, dict[str, None](), []
    for switch, ports in on_switch.items():
        uses = Counter(ports.values())
        free = (n for n in range(max(filter(None, uses), default=1) + 1, 2**33))
        for port, number in ports.items():
            if isinstance(port, str):
                if number is None or uses[number] > 1:
                    number = next(free)
                    doubtful.append(f"{switch}:{port} as {number}")
                else:
                    read[f"{port} as {number}"] = None
                numbers[switch, port] = number
    notes = [f"took the last number of an interface's name for its port ({some(list(read), 2)})"]
    notes = notes if read else []
    if doubtful:
        notes.append(f"numbered the interfaces whose names tell no port ({some(doubtful)})")
    return numbers, notes
