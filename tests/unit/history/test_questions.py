"""The commands and the routes that answer from the history."""

import json
import time
import urllib.parse

import pytest

from eldm.incidents.model import Incident, Kind
from eldm.outputs.server.web import serving
from eldm.outputs.store import SnapshotStore
from tests.support.helpers import fetch
from tests.support.outputs.recorded import Recording, congested
from tests.support.outputs.site import status_of


@pytest.fixture
def made(tmp_path):
    made = Recording(tmp_path, now=int(time.time()) - 100)
    links, start = made.topology.links, made.now
    old = Incident("old", Kind.DOWN, start, start + 5, start + 5, "[red]Outage", (links[2],))
    new = Incident("new", Kind.CONGESTION, start + 80, start + 99, None, "Queue", (links[0],))
    made.recorder.note({"old": old, "new": new})
    made.run(80)
    made.run(20, ab=congested(8))
    made.network = tmp_path / "network.yaml"
    return made


def test_incidents_by_place_and_time(made, cli):
    def listed(*arguments):
        found = cli("incidents", made.network, *arguments, "--json").json
        return [incident["id"] for incident in found["incidents"]]

    assert listed() == listed("--since", "1h") == ["new", "old"]
    assert listed("--open") == listed("b", "a") == listed("--since", made.now - 50) == ["new"]
    assert listed("d") == listed("--until", made.now - 50) == ["old"]
    assert listed("b", "c") == [] and listed("--limit", 1) == ["new"]
    shown = cli("incidents", made.path).out
    assert "[red]Outage" in shown and "2 incidents, 1 open." in shown
    assert time.strftime("%Z") in shown


def test_a_links_history_as_a_table(made, cli):
    period = "--since", made.now - 100, "--until", made.now
    shown = " ".join(cli("history", made.network, "a", "b", *period).out.split())
    assert "all 11.60 18.00 1.60 8.00 - <0.1% <0.1% congested 20 s Each row covers 5 s" in shown
    cli("history", made.network, "a", "d").refused("no link joins")
    cli("history", made.network, "a", "b", "--since", "30d", "--step", "1s").refused("too many")
    cli("history", made.network, "a", "b", "--since", "soon").refused("such as 2h")
    cli("history", made.network.with_name("other.yaml"), "a", "b").refused("--state")


def test_the_exit_status_says_whether_the_limits_held(made, cli):
    asked = "path", made.network, "a", "b", "--since", made.now - 100, "--until", made.now
    broken = cli(*asked, "--max-round-trip-ms", 15)
    assert broken.status == 1 and "held for 80% of the measured time" in broken.out
    assert "To blame: a>b, which was congested for 20 s." in broken.out
    assert cli(*asked, "--max-round-trip-ms", 15, "--min-share", 0.8).status == 0
    assert cli(*asked, "--via", "d,c", "--json").json["route"] == list("acdcb")
    cli(*asked, "--min-share", 0.5).refused("needs --max-round-trip-ms")


def test_maintenance_is_started_listed_and_ended(made, cli):
    def windows(*arguments):
        return cli("maintenance", made.network, *arguments, "--json").json["maintenance"]

    (link,) = windows("b", "a", "--for", "1h30m", "--reason", "new optics")
    (switch,) = windows("c", "--for", "2h", "--start", "3h")
    assert (link["end"] - link["start"], link["link"]["from"]) == (5400, "b")
    assert switch["start"] == pytest.approx(time.time() + 3 * 3600, abs=60)
    assert windows() == [link, switch] and "new optics" in cli("maintenance", made.network).out
    assert windows("a", "b", "--end") == [link] and windows() == [switch]
    cli("maintenance", made.network, "c").refused("--for")
    cli("maintenance", made.network, "c", "--for", "5").refused("a duration")
    cli("maintenance", made.network, "x", "--for", "5m").refused("no switch 'x'")


def test_the_routes_give_what_python_does(made):
    store = SnapshotStore("test")
    store.history = history = made.history
    with serving(store, "127.0.0.1:0") as url:

        def get(route, **query):
            return json.loads(fetch(f"{url}api/v1/{route}?{urllib.parse.urlencode(query, True)}"))

        assert get("incidents") == history.incidents()
        assert get("incidents", **{"from": "d"}, since="1h") == history.incidents("d")
        ends = {"from": "a", "to": "b"}
        assert get("history", **ends, since="1m") == history.link("a", "b", since="1m")
        assert len(get("history", **{"from": "a"}, port=2)["history"]) == 100
        found = get("path", **ends, via=["c", "d"], max_loss="0.5")
        assert found == history.path("a", "b", via=["c", "d"], max_loss=0.5)
        assert get("maintenance")["maintenance"] == []
        for query, status in (("sinse=1h", 400), ("at=tea+time", 400), ("at=1h", 404)):
            assert status_of(f"{url}api/v1/path?from=a&to=b&{query}") == status
        for query in ("max_loss=", "min_share=0.5"):
            assert status_of(f"{url}api/v1/path?from=a&to=b&{query}") == 400
        assert get("history", **ends, step=60)["step_s"] == 60
        typed = time.strftime("%Y-%m-%dT%H:%M:%S+02:00", time.gmtime(made.now - 10 + 7200))
        found = json.loads(fetch(f"{url}api/v1/path?from=a&to=b&at={typed}"))
        assert found["since"] == made.now - 10
        made.path.unlink()
        assert status_of(f"{url}api/v1/path?from=a&to=b") == 503
