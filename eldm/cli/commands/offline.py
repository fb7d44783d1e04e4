"""`eldm topologies`, `plan` and `solve`, which work on files and need no network."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

from eldm.cli.arguments import make_solver, plan_options
from eldm.cli.printing import load_with_notes, print_json, print_report
from eldm.common.documents import parse_json
from eldm.common.errors import InputError, located, quoted, suggestion
from eldm.common.files import read_text, write_atomically
from eldm.common.progress import progress
from eldm.outputs.tables import Table
from eldm.outputs.terminal import show
from eldm.outputs.text import matrix_csv, plan_blocks
from eldm.planner import planfile
from eldm.planner.model import Plan
from eldm.planner.planning import make_plan, plan_labelled_routes
from eldm.planner.routes.given import read_routes
from eldm.topologies import named
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology


def topologies(arguments: Namespace) -> None:
    """List the named networks."""
    wanted, collection = (arguments.filter or "").lower(), named.collection()
    names = [name for name in (*named.BUILT_IN, *collection) if wanted in name.lower()]
    if not names:
        raise InputError(f"no name holds {quoted(wanted)}{suggestion(wanted, named.known_names())}")
    if arguments.json:
        print_json({"topologies": names})
    elif wanted:
        print("\n".join(names))
    else:
        groups = Counter(name.partition("/")[0] for name in collection)
        rows = list(named.BUILT_IN.items())
        for group, count in groups.items():
            rows.append((f"{group}/...", f"{count} from topohub: `eldm topologies {group}`"))
        show(Table(("name", "network"), rows, ("name", "network")))


def plan(arguments: Namespace) -> None:
    """Plan the flows for a topology, and print or save the plan."""
    with progress("planning"):
        topology = load_topology(arguments.topology)
        previous = planfile.load_plan(arguments.previous) if arguments.previous else None
        options = plan_options(arguments, topology)
        if not arguments.routes:
            result = make_plan(topology, options, previous=previous)
        elif previous:
            raise InputError("--routes and --previous do not go together")
        else:
            with located(arguments.routes):
                result = plan_labelled_routes(topology, read_routes(arguments.routes), options)
    for path in filter(None, (arguments.output, arguments.matrix)):
        for what in ("topology", "routes"):
            if (source := getattr(arguments, what)) and path.resolve() == Path(source).resolve():
                raise InputError(f"{path}: the plan would overwrite its own {what}")
    if arguments.matrix and arguments.matrix == arguments.output:
        raise InputError("--matrix and --output need different files")
    if arguments.matrix:
        write_atomically(arguments.matrix, matrix_csv(result))
    if arguments.output:
        planfile.save_plan(result, arguments.output)
    if arguments.json:
        print_json(planfile.plan_document(result))
    else:
        show(*plan_blocks(result))


def solve(arguments: Namespace) -> None:
    """Infer each link's delay from a file of samples, and print the report."""
    from eldm.inference.samples.reader import load_samples

    with progress("solving"):
        network = _plan_or_topology(arguments.network)
        samples = load_samples(arguments.samples, network)
        baseline = load_samples(arguments.baseline, network) if arguments.baseline else None
        report = make_solver(arguments, network).solve(samples, baseline)
    print_report(report.to_dict(), arguments)


def _plan_or_topology(source: str) -> Plan | Topology:
    with located(source):
        if Path(source).suffix.lower() == ".json" or _starts_like_json(Path(source)):
            document = parse_json(read_text(source, planfile.MAX_BYTES).content)
            if isinstance(document, dict) and "flows" in document:
                return planfile.read_plan(document)
    return load_with_notes(source)


def _starts_like_json(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
    except OSError:
        return False
