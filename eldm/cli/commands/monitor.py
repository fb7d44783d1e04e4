"""`eldm monitor`, which runs the service, and `eldm relearn`, which resets a link's baseline."""

from argparse import Namespace
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from eldm.agents.client.manager import Manager
from eldm.cli.arguments import given_plan, state_path
from eldm.cli.connecting import Confirmation, one_class_options, switch_options
from eldm.cli.live import live_settings, run_monitor, saving_samples
from eldm.cli.printing import load_with_notes, log
from eldm.cli.signals import Hangups
from eldm.common.errors import InputError
from eldm.monitoring import relearning
from eldm.monitoring.backends import backend_class, open_backend
from eldm.monitoring.backends.igp import IgpBackend
from eldm.monitoring.igp.follower import IgpFollower
from eldm.monitoring.runtime import tune_allocator
from eldm.monitoring.service import Service, Setup
from eldm.monitoring.state import exclusive, load_state, recover, watched_exit
from eldm.outputs.store import SnapshotStore
from eldm.planner.fitting import check_fit, options_of
from eldm.topologies.loading import load_partial

_IGP_CHANGED = "took up a change from the IGP"


def monitor(arguments: Namespace) -> None:
    """Monitor a network until interrupted. SIGHUP makes it read the network file again."""
    from eldm.outputs.server.web import serving

    tune_allocator()
    hangups = Hangups()
    confirmation = Confirmation(arguments)
    igp = _follow_igp(arguments) if arguments.igp_command is not None else None
    setup = _setup(arguments, confirmation, igp)
    if igp:  # or another steering method might suit a later network best
        arguments.steering = setup.settings.planning.steering
    setup = replace(setup, settings=saving_samples(arguments, setup.settings))
    network, state, store = setup.network, setup.settings.state, SnapshotStore(setup.network.name)
    with (
        closing(IgpBackend(igp)) if igp else open_backend(network, setup.switch_options) as backend,
        Manager(network.agents, setup.switch_options.tls) as manager,
        exclusive(state),
        watched_exit(state) as crashed,
        serving(store, arguments.serve, arguments.public_url, arguments.link_metrics) as url,
    ):
        recover(state)
        if arguments.relearn:
            relearning.forget_everything(state)
        service = Service(setup, backend, manager, store, after_a_crash=crashed)
        log.info("The page is at %s, and the metrics at %smetrics", url, url)

        def reread() -> Setup:
            if igp:
                igp.relist(load_partial(arguments.network))
            return _setup(arguments, confirmation, igp)

        def on_tick() -> None:
            nonlocal network
            if hangups.take():
                service.reload(reread)
            elif igp and igp.snapshot.network is not network:
                network = igp.snapshot.network
                service.reload(partial(_setup, arguments, confirmation, igp), _IGP_CHANGED)

        run_monitor(arguments, service.loop, store, on_tick=on_tick)


def _follow_igp(arguments: Namespace) -> IgpFollower:
    """Read the IGP for the first time. The links of the last run keep their ports."""
    if arguments.plan:
        raise InputError("--plan and --igp-command do not go together, since labels change")
    listed, stored = load_partial(arguments.network), None
    with suppress(InputError):  # the service reports a damaged state file, or sets it aside
        plan = None if arguments.relearn else load_state(state_path(arguments)).plan
        if plan and all(link.has_segments for link in plan.topology.links):
            stored = plan.topology
    return IgpFollower(arguments.igp_command, listed, stored, arguments.igp_every_s)


def _setup(arguments: Namespace, confirmation: Confirmation, igp: IgpFollower | None) -> Setup:
    network = igp.snapshot.network if igp else load_with_notes(arguments.network)
    on_switches = switch_options(arguments, network, confirmation)
    if missing := backend_class(network).missing_fields(network):
        raise InputError(f"{arguments.network}: {missing}")
    plan = given_plan(arguments, lambda plan: check_fit(plan, network))
    options = options_of(plan) if plan else one_class_options(arguments, network)
    settings = replace(live_settings(arguments, options, state_path(arguments)), plan=plan)
    return Setup(network, settings, replace(on_switches, table=options.method.table))


def relearn(arguments: Namespace) -> None:
    """Make the service forget one link's baseline, and learn it again."""
    done = relearning.relearn(state_path(arguments), arguments.source, arguments.target)
    who = "The next `eldm monitor`" if done else "Within a second, `eldm monitor`"
    print(f"{who} learns the baseline of {arguments.source}-{arguments.target} again.")
