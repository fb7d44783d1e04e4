"""`eldm shell`: opens p4runtime-shell on a switch, read-only unless --primary is given."""

import os
import queue
import random
import sys
from argparse import Namespace
from collections import defaultdict
from typing import Any

from eldm.cli.arguments import tls_files
from eldm.common.errors import EldmError, InputError
from eldm.controller.client import Client
from eldm.topologies.loading import load_topology


def shell(arguments: Namespace) -> None:
    """Run p4runtime-shell, connected to one switch of a lab or of a real network."""
    if arguments.network:
        network = load_topology(arguments.network)
    else:
        from eldm.emulation.lab.remote import find_lab

        network = find_lab(arguments.lab).topology
    switch, tls = network.switches[network.graph.find(arguments.switch)], tls_files(arguments)
    if switch.address is None:
        raise InputError(
            f"{switch.name} has no P4Runtime address: it is a router, or the file gives none"
        )
    # The switch is checked first, because the shell itself would fail with a page of log lines.
    client = Client(switch, tls)
    try:
        if client.get_pipeline(with_p4info=True) is None:
            raise EldmError(f"{switch.name} has no pipeline yet; run `eldm install`")
    finally:
        client.close()

    # Random, so that several shells can be open at once.
    election_id = f"{int(arguments.primary)},{random.randrange(1 << 40, 1 << 63)}"
    sys.argv = ["p4runtime-sh", "--grpc-addr", switch.address, "--election-id", election_id]
    sys.argv += ["--device-id", str(switch.device_id)]
    if tls:
        sys.argv += ["--ssl", f"--cacert={tls.ca}", f"--cert={tls.cert}"]
        sys.argv += [f"--private-key={tls.key}"]
    for name in ("grpc_proxy", "http_proxy", "https_proxy"):
        os.environ.pop(name, None)

    from p4runtime_sh import shell as upstream

    start_ipython = upstream.start_ipython

    def start_without_jedi(config: Any, **others: Any) -> None:
        config.Completer.use_jedi = False  # With Jedi, pressing Tab prints a traceback.
        start_ipython(config=config, **others)

    if not arguments.primary:
        upstream.P4RuntimeClient.set_up_stream = _stay_out_of_arbitration
    upstream.start_ipython = start_without_jedi
    upstream.main()


def _stay_out_of_arbitration(client: Any) -> None:
    """Stand in for the shell's stream setup, and open no stream.

    Reading needs no stream, and on BMv2 any election id would outrank some controller.
    """
    client.stream_out_q = client.stream_recv_thread = None
    client.stream_in_q = defaultdict(queue.Queue)
    print("You are not the primary client, so you can read and not write; --primary changes that")
