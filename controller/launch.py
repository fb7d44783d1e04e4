"""Reads the command line of a local BMv2 process, which tells what P4Runtime does not."""

import argparse
import ipaddress
import socket
import sys
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_BMV2_ADDRESS = "0.0.0.0:9559"
_WILDCARDS = ("0.0.0.0", "::")


@dataclass(frozen=True)
class Launch:
    """The options with which a BMv2 process was started."""

    program: str | None
    """The JSON program on the command line, or None if the switch was started with --no-p4."""
    device_id: int
    cpu_port: int | None


def find_launches(addresses: Sequence[str]) -> dict[str, Launch]:
    """Return how each of these switches was started, if its process is visible on this machine."""
    found = defaultdict(set)
    for process in Path("/proc").glob("[0-9]*") if addresses and sys.platform == "linux" else ():
        with suppress(OSError, argparse.ArgumentError):
            words = (process / "cmdline").read_bytes().decode(errors="replace").split("\0")
            options = _switch_options(words)
            for address in addresses if options else ():
                with suppress(OSError, ValueError):
                    if options and _same_socket(process, options.grpc_server_addr, address):
                        found[address].add(_launch(options, words))
    return {address: launches.pop() for address, launches in found.items() if len(launches) == 1}


def _switch_options(words: list[str]) -> argparse.Namespace | None:
    """Parse a command line, or return None if it is neither BMv2 nor the embedded switch."""
    is_bmv2 = Path(words[0]).name.endswith("simple_switch_grpc")
    if not (is_bmv2 or words[1:3] == ["-m", "eldm.emulation.embedded"]):
        return None
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--no-p4", action="store_true")
    parser.add_argument("--device-id", type=int, default=0)
    parser.add_argument("--cpu-port", type=int)
    parser.add_argument("--grpc-server-addr", default=_BMV2_ADDRESS)
    return parser.parse_known_args([word for word in words[1:] if word not in ("--", "")])[0]


def _launch(options: argparse.Namespace, words: list[str]) -> Launch:
    program = next((word for word in words if word.endswith(".json")), "a program")
    return Launch(None if options.no_p4 else program, options.device_id, options.cpu_port or None)


def _same_socket(process: Path, listening: str, address: str) -> bool:
    """Say whether `address` reaches the process that listens on `listening`."""
    if address.startswith("unix:") or listening.startswith("unix:"):
        ours, theirs = (Path(text.removeprefix("unix:")) for text in (address, listening))
        if theirs.is_absolute():
            return ours.samefile(theirs)
        return ours.samefile(process / "cwd" / theirs)
    (host, port), (their_host, their_port) = _split(address), _split(listening)
    if port != their_port or their_host not in (host, *_WILDCARDS) or not _is_ours(host):
        return False
    # Each network namespace has this file under an inode of its own, and anyone may look.
    return (process / "net/dev").stat().st_ino == Path("/proc/self/net/dev").stat().st_ino


def _split(address: str) -> tuple[str, str]:
    host, _, port = address.rpartition(":")
    return "127.0.0.1" if host == "localhost" else host.strip("[]"), port


def _is_ours(host: str) -> bool:
    """Say whether this machine has the IP address. A host name is not resolved."""
    family = socket.AF_INET6 if ipaddress.ip_address(host).version == 6 else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as sock, suppress(OSError):
        sock.bind((host, 0))
        return True
    return False
