"""`eldm agent`: runs the probing agent on a monitor host."""

import logging
import sys
import time
from argparse import Namespace
from contextlib import suppress

from eldm.cli.arguments import tls_files
from eldm.common.errors import EldmError
from eldm.common.values import as_prefix
from eldm.topologies.routers import as_label_range


def agent(arguments: Namespace) -> None:
    """Serve the agent's gRPC API until the process is interrupted."""
    if sys.platform != "linux":
        raise EldmError("the agent needs Linux, for its packet timestamps")
    from eldm.agents.sender.server import Agent, check_exposure, serve

    prefixes = arguments.allow.split(",")
    allowed = [as_prefix(x.strip(), "--allow", 6 if ":" in x else 4) for x in prefixes]
    ranges = arguments.allow_labels.split(",") if arguments.allow_labels is not None else ()
    labels = [as_label_range(text, "--allow-labels") for text in ranges]
    tls, listen = tls_files(arguments), arguments.listen
    check_exposure(listen, tls, insecure=arguments.insecure)
    own = Agent(arguments.interface, allowed, arguments.max_rate, labels)
    server, port = serve(own, listen, tls)
    where = listen if listen.startswith("unix:") else f"{listen.rpartition(':')[0]}:{port}"
    logging.getLogger("eldm").info("Listening on %s, to probe from %s", where, own.first_address)
    with suppress(KeyboardInterrupt):
        while True:  # gRPC's own wait takes a lock, which an interrupt could leave taken
            time.sleep(1)
    server.stop(0).wait()
