"""`eldm discover -o` on a file that a user has edited."""

import pytest

from eldm import load_topology
from eldm.topologies.loading import load_partial
from eldm.topologies.readers.native import read_native, to_yaml
from eldm.topologies.updating import Discovery, update_network_file
from tests.support.databases import labelled, save

TYPED = """# The core, as of May.
name: core
switches:
  - {name: a, latitude: 51.5, longitude: -0.1}  # London
  - b
links:
  - from: b
    to: a
    from_interface: et-0/0/1
    capacity_mbps: 400000
    description: "Circuit 0017: no"  # leased
  - {from: b, to: z, label: 70, reverse_label: 71}
monitors:
  - {switch: a, address: 192.0.2.21}
agents: ["127.0.0.1:9811"]
"""


@pytest.mark.parametrize("by_command", [False, True])
def test_all_that_was_typed_stays_through_two_discoveries(cli, tmp_path, by_command):
    (path := tmp_path / "core.yaml").write_text(TYPED)
    for links, first in (("ab1 bc2", 15001), ("ad3 ab1 bc2", 15099)):
        ted = save(tmp_path / "ted.json", labelled(links, {"ab1": first}))
        done = cli(
            "discover", *(["--igp-command", f"cat {ted}"] if by_command else [ted]), "-o", path
        )
        assert done.status == 0 and "--allow-labels 15000-15999" in done.err
        assert "kept b - z" in done.err
        network = load_topology(path)
        link = network.links[0]
        assert (link.a, link.a_interface, link.b_interface) == ("b", "et-0/0/1", "10.0.1.1")
        assert (link.label, link.reverse_label, link.capacity_mbps) == (15001, first, 400000)
        assert link.description == "Circuit 0017: no" and network.switches[0].latitude == 51.5
        assert network.monitors[0].address == "192.0.2.21" and network.name == "core"
        assert [x.ends for x in network.links[:3]] == [
            (("b", 2), ("a", 2)),
            (("b", 3), ("z", 2)),
            (("b", 4), ("c", 2)),
        ]
    assert len(network.links) == 4 and not list(tmp_path.glob("*.old-*"))
    assert all(x in path.read_text() for x in ("# The core, as of May.", "# London", "# leased"))


def test_a_file_that_is_no_network_is_kept_as_a_copy(cli, tmp_path):
    (path := tmp_path / "core.yaml").write_text("links: [oops")
    done = cli("discover", ted := save(tmp_path / "ted.json", labelled("ab1")), "-o", path)
    assert "copied to core.yaml.old-1" in done.err and len(load_topology(path).links) == 1
    assert (tmp_path / "core.yaml.old-1").read_text() == "links: [oops"
    cli("discover", ted, "-o", ted).refused("would overwrite the database")


def test_end_x_sids_outlast_addresses_and_real_ports_are_taken_up(load, tmp_path):
    link = (
        "{{from: a, to: {}, from_port: {}, to_port: 2, from_interface: {}, to_interface: e0, {}}}"
    )
    end_x, addresses = (
        "sid: 'fc00:0:1::1', reverse_sid: 'fc00:0:2::1'",
        "sid: 'fd0{0}::2', reverse_sid: 'fd0{0}::1'",
    )
    typed = [link.format("b", 2, "e1", end_x), link.format("c", 9, "e2", addresses.format(2))]
    load("net.yaml", f"links: [{', '.join(typed)}]")
    found = load("found.yaml", f"links: [{link.format('b', 9, 'e1', addresses.format(1))}]")
    update_network_file(tmp_path / "net.yaml", Discovery(found, has_ports=True))
    moved, missing = load_topology(tmp_path / "net.yaml").links
    assert (moved.a_port, moved.sid, missing.b, missing.sid) == (9, "fc00:0:1::1", "c", "fd02::2")


def test_a_p4_link_whose_port_has_another_cable_survives_in_a_copy(load, tmp_path):
    load("net.yaml", "links: [{from: a, from_port: 2, to: b, to_port: 2, description: Old}]")
    found = load("found.yaml", "links: [{from: a, from_port: 2, to: c, to_port: 2}]")
    update_network_file(tmp_path / "net.yaml", Discovery(found, has_ports=True))
    assert [link.b for link in load_topology(tmp_path / "net.yaml").links] == ["c"]
    assert load_partial(tmp_path / "net.yaml.old-1").links[0].description == "Old"


def discovered(cli, folder, text, links, labels=None):
    """Update a file from the IGP, by way of itself. Return the outcome, and the file's path."""
    (path := folder / "core.yaml").write_text(text)
    ted = save(folder / "ted.json", labelled(links, labels))
    return cli("discover", path, "--igp-command", f"cat {ted}", "-o", path), path


def test_a_monitor_that_is_given_by_its_router_id_stays_one_monitor(cli, tmp_path):
    text = "# mine\nmonitors:\n  - {switch: 10.255.0.2, address: 192.0.2.21}\n"
    _, path = discovered(cli, tmp_path, text, "ab1 bc2")
    (other := tmp_path / "other.yaml").write_text(text)
    assert "renamed 10.255.0.2 to b" in cli("discover", tmp_path / "ted.json", "-o", other).err
    for file in (path, other):
        network = load_topology(file)
        assert [x.switch for x in network.monitors] == ["b"] and len(network.switches) == 3
        assert "# mine" in file.read_text()


@pytest.mark.parametrize("segments", ["", ", label: 15002, reverse_label: 15002"])
def test_a_missing_link_that_would_spoil_the_file_is_left_in_a_copy(cli, tmp_path, segments):
    text = f"links:\n  - {{from: b, to: z{segments}}}\n"
    done, path = discovered(cli, tmp_path, text, "ab1 bc2")
    assert "removed b - z" in done.err and len(load_topology(path).links) == 2
    assert (tmp_path / "core.yaml.old-1").read_text() == text


def test_a_file_with_links_hides_neither_a_missing_link_nor_a_failing_command(cli, tmp_path):
    _, path = discovered(cli, tmp_path, "monitors: [a]", "ab1 bc2 ca3")
    done, _ = discovered(cli, tmp_path, path.read_text(), "ab1 bc2")
    assert "Found 2 links" in done.err and "kept a - c" in done.err
    for command in ("discover", "doctor"):
        cli(command, path, "--igp-command", "echo denied >&2; exit 1").refused("denied")


def test_typed_agents_outrank_guessed_ones_and_given_ones_outrank_both(tmp_path):
    def hosts(*names):
        monitors = [{"switch": x, "address": f"10.0.0.{n}"} for n, x in enumerate(names, 1)]
        links, agents = [{"from": "a", "to": "b"}], [f"{x}:9811" for x in names]
        return read_native({"links": links, "monitors": monitors, "agents": agents}, "net")

    (path := tmp_path / "net.yaml").write_text(to_yaml(hosts("a")).replace("a:9811", "typed:7"))
    guessed = Discovery(hosts("a", "b"), has_ports=True, has_default_agents=True)
    assert update_network_file(path, guessed)[0].agents == ("typed:7", "b:9811")
    network, notes = update_network_file(path, Discovery(hosts("a", "b"), has_ports=True))
    assert network.agents == ("a:9811", "b:9811") and "copied to" in notes[-1]
