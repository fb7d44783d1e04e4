"""`eldm discover`: finds a network's links and monitors, and writes its network file."""

from argparse import Namespace
from dataclasses import replace

from eldm.agents.client.manager import Manager
from eldm.cli.arguments import name_list, state_path, tls_files
from eldm.cli.connecting import open_controller
from eldm.cli.flags import AGENT_PORT
from eldm.cli.printing import load_with_notes, log, print_json
from eldm.common.errors import InputError, counted
from eldm.common.files import write_atomically
from eldm.common.progress import progress
from eldm.monitoring.state import State
from eldm.operations import installing
from eldm.topologies.model import Topology
from eldm.topologies.readers import addresses, native


def discover(arguments: Namespace) -> None:
    """Print a network file, from LLDP or from the subnets in routers' saved `ip -json address`."""
    is_of_routers = arguments.more or addresses.holds_addresses(arguments.network)
    found = _from_addresses(arguments) if is_of_routers else _by_lldp(arguments)
    links, monitors = counted(len(found.links), "link"), counted(len(found.monitors), "monitor")
    log.info("Found %s and %s.", links, monitors)
    if arguments.output:
        write_atomically(arguments.output, native.to_yaml(found))
    if arguments.json:
        print_json(native.to_document(found))
    elif not arguments.output:
        print(native.to_yaml(found), end="")


def _by_lldp(arguments: Namespace) -> Topology:
    network = load_with_notes(arguments.network)
    if network.is_of_routers or arguments.monitors or arguments.agents:
        raise InputError("routers are discovered from each one's saved `ip -json address`")
    with (
        open_controller(arguments, network) as controller,
        Manager(network.agents, tls_files(arguments)) as manager,
        progress("discovering"),
    ):
        # The state says whose program each switch ran, so that a lost one is not replaced by ours.
        installing.restore_owners(state_path(arguments), controller)
        return installing.discover(network, controller, manager, State())


def _from_addresses(arguments: Namespace) -> Topology:
    paths, output = [arguments.network, *arguments.more], arguments.output
    if output and output.exists() and addresses.holds_addresses(output):
        raise InputError(f"{output}: the network file would overwrite saved addresses")
    found = addresses.read_addresses(paths, name_list(arguments.monitors, "--monitors"))
    hosts = [f"[{monitor.address}]" for monitor in found.monitors]
    default_agents = (
        f"{host}:{AGENT_PORT}" for host in (["127.0.0.1"] if len(hosts) == 1 else hosts)
    )
    found = replace(found, agents=name_list(arguments.agents, "--agents") or tuple(default_agents))
    if hosts and len(found.agents) != len(hosts):
        raise InputError(f"--agents must have one address for each of the {len(hosts)} --monitors")
    for note in found.notes:
        log.info("note: %s", note)
    if not hosts:
        log.info("note: every file was taken for a router; name the monitor's host with --monitors")
    log.info("Start each agent with --allow %s", ",".join(addresses.covering_prefixes(found)))
    return found
