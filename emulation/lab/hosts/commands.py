"""Reads the routes and ARP entries that a host's shell commands ask for, and runs no shell.

Each command that is understood becomes arguments for `ip`, made only of validated addresses.
"""

import ipaddress
import shlex
from contextlib import suppress

from eldm.common.errors import InputError
from eldm.common.values import as_ipv4, as_mac

INTERFACE = "eth0"
"""The name of a host's interface in the p4lang tutorials."""

_MAX_LENGTH = 500
_ADDING = ("add", "replace")
_NEIGHBOUR = ("n", "neigh", "neighbor", "neighbour")


def ip_arguments(command: str, host: str) -> list[str] | None:
    """Return the arguments for `ip` that do what a command does, or None if it does anything else.

    It understands `route add`, `arp -s`, `ip route add` and `ip neighbour add`, for IPv4.
    """
    with suppress(ValueError, InputError, KeyError, IndexError):
        words = shlex.split(command) if len(command) <= _MAX_LENGTH else []
        words = ["ip", *words[2:]] if words[:2] == ["ip", "-4"] else words
        own = (INTERFACE, f"{host}-{INTERFACE}")
        match [INTERFACE if word in own else word for word in words]:
            case ["route", "add", "-net" | "-host", target, *rest] | [
                "route",
                "add",
                target,
                *rest,
            ]:
                has_bare_device = len(rest) % 2 and rest[-1] == INTERFACE
                options = _options(rest[:-1] if has_bare_device else rest, "gw", "netmask")
                mask = f"/{options['netmask']}" if "netmask" in options else ""
                return _route(target + mask, options.get("gw"))
            case ["ip", "r" | "ro" | "route", verb, target, *rest] if verb in _ADDING:
                return _route(
                    target, _options([x for x in rest if x != "onlink"], "via").get("via")
                )
            case (
                ["arp", "-s", address, mac]
                | ["arp", "-s", address, mac, "-i", "eth0"]
                | ["arp", "-i", "eth0", "-s", address, mac]
            ):
                return _neighbour(address, mac)
            case ["ip", kind, verb, address, *rest] if kind in _NEIGHBOUR and verb in _ADDING:
                options = _options(rest, "lladdr", "nud")
                if options.get("nud", "permanent") == "permanent":
                    return _neighbour(address, options["lladdr"])
    return None


def _options(words: list[str], *keys: str) -> dict[str, str]:
    """Pair keywords with their values. Raise `ValueError` for another keyword or interface."""
    options = dict(zip(words[::2], words[1::2], strict=True))
    if options.pop("dev", INTERFACE) != INTERFACE or not options.keys() <= set(keys):
        raise ValueError
    return options


def _route(target: str, gateway: str | None) -> list[str]:
    prefix = ipaddress.IPv4Network("0.0.0.0/0" if target == "default" else target, strict=False)
    via = ["via", as_ipv4(gateway, "a gateway"), "onlink"] if gateway else []
    return ["route", "replace", str(prefix), *via, "dev", INTERFACE]


def _neighbour(address: str, mac: str) -> list[str]:
    known = as_ipv4(address, "a neighbour"), "lladdr", as_mac(mac, "its address")
    return ["neighbour", "replace", *known, "dev", INTERFACE]
