"""`eldm discover`: finds a network's links and monitors, and writes its network file."""

from argparse import Namespace
from dataclasses import replace

from eldm.agents.client.manager import Manager
from eldm.cli.arguments import name_list, state_path, tls_files
from eldm.cli.connecting import open_controller, read_igp
from eldm.cli.flags import AGENT_PORT
from eldm.cli.printing import load_with_notes, log, print_json
from eldm.common.documents import parse_json
from eldm.common.errors import InputError, counted
from eldm.common.files import read_text
from eldm.common.progress import progress
from eldm.monitoring.state import State
from eldm.operations import installing
from eldm.planner.planning import default_steering
from eldm.topologies.loading import MAX_BYTES
from eldm.topologies.model import Topology
from eldm.topologies.readers import addresses, native
from eldm.topologies.readers.frr.database import Database, is_database, read_database
from eldm.topologies.updating import Discovery, update_network_file


def discover(arguments: Namespace) -> None:
    """Print or update a network file, from LLDP, from the IGP, or from routers' saved addresses."""
    found = (discovery := _discovered(arguments)).network
    links, monitors = counted(len(found.links), "link"), counted(len(found.monitors), "monitor")
    log.info("Found %s and %s.", links, monitors)
    if steering := default_steering(found).method.on_routers:
        log.info(
            "Start each agent with %s %s", steering.allow_flag, steering.needed_allowance(found)
        )
    if arguments.output:
        found, notes = update_network_file(arguments.output, discovery)
        for note in notes:
            log.info("note: %s", note)
    if arguments.json:
        print_json(native.to_document(found))
    elif not arguments.output:
        print(native.to_yaml(found), end="")


def _discovered(arguments: Namespace) -> Discovery:
    source = arguments.network
    if arguments.igp_command is None and source is None:
        raise InputError("give a NETWORK file, routers' saved addresses, or --igp-command")
    if arguments.igp_command is None and (arguments.more or addresses.holds_addresses(source)):
        found = _from_addresses(arguments)
        return Discovery(found, has_ports=True, has_default_agents=not arguments.agents)
    if arguments.igp_command is not None or is_database(source):
        database = _from_igp(arguments)
        return Discovery(database.network, has_ports=False, aliases=database.aliases)
    return Discovery(_by_lldp(arguments), has_ports=True)


def _from_igp(arguments: Namespace) -> Database:
    """Read a saved database, or run the command. A NETWORK file supplies monitors and agents."""
    if arguments.more or arguments.monitors or arguments.agents:
        raise InputError("the IGP knows no hosts; type `monitors` and `agents` into the file")
    if arguments.igp_command is not None:
        return read_igp(arguments)
    if arguments.output and arguments.output.exists() and is_database(arguments.output):
        raise InputError(f"{arguments.output}: the network file would overwrite the database")
    network = load_with_notes(arguments.network)
    document = parse_json(read_text(arguments.network, MAX_BYTES).content)
    return replace(read_database(document, network.name), network=network)


def _by_lldp(arguments: Namespace) -> Topology:
    network = load_with_notes(arguments.network)
    if network.is_of_routers or arguments.monitors or arguments.agents:
        raise InputError(
            "routers are discovered by --igp-command, or from each one's saved `ip -json address`"
        )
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
    return found
