"""The command line of a BMv2 that runs on this machine, which tells what P4Runtime does not."""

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
    """How a switch was started."""

    program: str | None
    """The JSON that it was given. None if it was started empty."""
    device_id: int
    cpu_port: int | None


def find_launches(addresses: Sequence[str]) -> dict[str, Launch]:
    """How the switches at these addresses were started, for those that run here in plain view."""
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
    """None unless the process is BMv2 itself, or our stand-in for it."""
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
    """Whether this machine has that address. A name is not looked up."""
    family = socket.AF_INET6 if ipaddress.ip_address(host).version == 6 else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as sock, suppress(OSError):
        sock.bind((host, 0))
        return True
    return False
