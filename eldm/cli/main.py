"""Runs a command, and turns what goes wrong into one line and an exit status."""

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from importlib import import_module

from eldm.cli.signals import INTERRUPTED, Hangups, interruptible
from eldm.common.errors import EldmError, InputError


class _ToStandardError(logging.Handler):
    """Logs to whatever `sys.stderr` is at that moment, since a live screen replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            sys.stderr.write(f"{self.format(record)}\n")
            sys.stderr.flush()


def _joined(argv: Sequence[str], flag: str) -> list[str]:
    """Join a flag to its value, which argparse would take for another flag if it began with '-'."""
    words = list(argv)
    if words[:1] == ["emulate"] and flag in words[:-1]:
        at = words.index(flag)
        words[at : at + 2] = [f"{flag}={words[at + 1]}"]
    return words


def main(argv: Sequence[str] | None = None) -> int:
    """Run `eldm`, and return its exit status: 0 done, 1 failed while running, 2 bad input."""
    argv = sys.argv[1:] if argv is None else argv
    if "monitor" in argv[:1]:
        Hangups()  # an early SIGHUP needs no action, since the network file has yet to be read
    from eldm.cli.parser import build_parser

    arguments = build_parser().parse_args(_joined(argv, "--bmv2-flags"))
    lasting = arguments.command in ("monitor", "agent") or getattr(arguments, "serve", None)
    handler = _ToStandardError()
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(message)s" if lasting else None, "%Y-%m-%d %H:%M:%S")
    )
    log = logging.getLogger("eldm")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    # gRPC's core would log to standard error, beside our own account of each failure.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace", line_buffering=True)

    module, _, function = arguments.run.partition(":")
    try:
        # In the shell, Ctrl-C ends only the statement that is running.
        with nullcontext() if arguments.command == "shell" else interruptible():
            # Each command imports only what it needs, which keeps --help quick.
            commands = import_module(f"eldm.cli.commands.{module}")
            getattr(commands, function or arguments.command)(arguments)
    except EldmError as error:
        print(f"eldm: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("eldm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except MemoryError:
        print("eldm: out of memory; try a smaller network, or more monitors", file=sys.stderr)
        return 1
    return 0
