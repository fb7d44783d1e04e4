"""`eldm monitor` and `eldm relearn`."""

import signal
import threading
from argparse import Namespace
from contextlib import nullcontext

from eldm.agents.client.manager import Manager
from eldm.cli.arguments import tls_files
from eldm.cli.connecting import (
    Confirmation,
    chosen_pipeline,
    one_class_options,
    open_controller,
    refuse_p4_flags,
    state_path,
)
from eldm.cli.live import live_settings, run_monitor
from eldm.cli.printing import load_and_tell, log
from eldm.common.errors import InputError
from eldm.monitoring import relearning
from eldm.monitoring.service import Service, Setup
from eldm.monitoring.state import exclusive, watched_exit
from eldm.outputs.store import SnapshotStore


def monitor(arguments: Namespace) -> None:
    """Monitor until stopped. SIGHUP reads the network file again."""
    from eldm.outputs.web import serving

    hung_up = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: hung_up.set())
    setup, confirmation = _setup(arguments), Confirmation(arguments)
    network, state, store = setup.network, setup.settings.state, SnapshotStore(setup.network.name)
    with (
        nullcontext()
        if network.is_of_routers
        else open_controller(arguments, network, confirmation) as controller,
        Manager(network.agents, setup.tls) as manager,
        exclusive(state),
        watched_exit(state) as crashed,
        serving(store, arguments.serve, arguments.public_url) as url,
    ):
        if arguments.relearn:
            relearning.forget_everything(state)
        service = Service(setup, controller, manager, store, after_a_crash=crashed)
        log.info("The page is at %s, and the metrics at %smetrics", url, url)

        def after_round() -> None:
            confirmation.stop_asking()
            if hung_up.is_set():
                hung_up.clear()
                service.reload(lambda: _setup(arguments))

        run_monitor(arguments, service.loop, store, after_round)


def _setup(arguments: Namespace) -> Setup:
    network = load_and_tell(arguments.network)
    if network.is_of_routers:
        refuse_p4_flags(arguments)
        if not (network.agents and any(monitor.address for monitor in network.monitors)):
            raise InputError(
                f"{arguments.network}: monitoring routers needs `agents`, and `monitors` with a "
                "`switch` and an IPv6 `address`; `eldm discover --monitors` writes them"
            )
    elif not network.agents or not all(switch.address for switch in network.switches):
        raise InputError(
            f"{arguments.network}: monitoring needs `agents`, and an `address` for each "
            "switch, or on routers a `sid` for each link; to try a topology without them, use "
            "`eldm emulate --serve`"
        )
    options = one_class_options(arguments, network)
    settings = live_settings(arguments, options, state_path(arguments))
    return Setup(network, settings, chosen_pipeline(arguments), tls_files(arguments))


def relearn(arguments: Namespace) -> None:
    """Forget one link's baseline."""
    done = relearning.relearn(state_path(arguments), arguments.source, arguments.target)
    who = "The next `eldm monitor`" if done else "Within a second, `eldm monitor`"
    print(f"{who} learns the baseline of {arguments.source}-{arguments.target} again.")
