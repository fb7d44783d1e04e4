"""The web page, in a real browser, over simulated networks."""

import math
import re
import threading
import time
from dataclasses import replace
from urllib.parse import quote

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from eldm import PlanOptions, Simulation, load_topology
from eldm.outputs.server.web import serving
from eldm.topologies.named import from_pairs
from tests.support.helpers import ROOT, eventually
from tests.support.outputs.browser import texts
from tests.support.outputs.site import HOSTILE, Site

PHONE = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
DENVER = "link=2:Denver"


@pytest.fixture(scope="module")
def abilene():
    """Denver>Seattle was cut for a while, and now has +10 ms and 5% loss."""
    with Simulation("abilene", PlanOptions(steering="srv6"), seed=1, record=False) as net:
        net.inject("Denver", "Seattle", down=True, both=True)
        net.run(5)
        net.clear("Denver", "Seattle")
        net.run(10)
        net.inject("Denver", "Seattle", delay_ms=10, loss=0.05)
        net.run(40)
        net._store.snapshot = replace(net._store.snapshot, expires=math.inf)
        with serving(net._store, "127.0.0.1:0") as net.url:
            yield net


class Page:
    def __init__(self, browser):
        self.browser, self.run, self.cdp = browser, browser.execute_script, browser.execute_cdp_cmd

    def open(self, url, view=""):
        self.browser.get("about:blank")
        self.browser.get(url + (view and f"#{quote(view, '=&')}"))
        eventually(lambda: self.texts(".arc"))

    def texts(self, selector):
        return texts(self.browser, selector)

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def button(self, text):
        return self.browser.find_element(By.XPATH, f"//button[.='{text}']")

    def box(self, selector):
        return self.run(
            "return document.querySelector(arguments[0]).getBoundingClientRect()", selector
        )

    def rows(self):
        return list(zip(self.texts("#rows .from"), self.texts("#rows .to")))

    def search(self, text):
        self.find("#filter").send_keys(Keys.CONTROL, "a")
        self.find("#filter").send_keys(text)
        return self.rows()

    def press(self, key):
        ActionChains(self.browser).send_keys(key).perform()

    def touch(self, kind, *points):
        fingers = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(points)]
        self.cdp("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})


@pytest.fixture
def page(browser):
    browser.get_log("browser")
    yield (own := Page(browser))
    errors = [x for x in browser.get_log("browser") if x["source"] != "network"]
    browser.get("about:blank")
    own.cdp("Emulation.clearDeviceMetricsOverride", {})
    own.cdp("Emulation.setEmulatedMedia", {"features": []})
    assert not errors


def test_a_fault_shows_everywhere_and_names_stay_text(site, page):
    page.open(site.url)
    (title,) = page.texts(".arc.congested title")
    assert title.startswith(f"b \u2192 {HOSTILE}: congested")
    assert len(page.texts(".arc")) == len(page.rows()) == 8 and page.rows()[0] == ("b", HOSTILE)
    assert {"a:2", "a:4"} <= set(page.texts("#rows .from"))  # the parallel links
    assert eventually(lambda: page.texts("#incidents b")) == [f"Congestion on b>{HOSTILE}"]
    page.find("#incidents li").click()
    eventually(
        lambda: page.texts("#history .incident") and HOSTILE in page.texts("#detail-title")[0]
    )
    assert page.search("b>" + HOSTILE[:8]) == [("b", HOSTILE)]
    assert page.browser.title == "ELDM: test" and not page.texts("img")
    site.expire()
    eventually(lambda: page.texts("#tally li") == ["8 unidentified"])
    loaded = page.run("return performance.getEntriesByType('resource').map((r) => r.name)")
    assert all(url.startswith(site.url) for url in loaded)


def test_the_address_holds_the_view_through_a_reload_and_back(abilene, page):
    def view():
        return page.rows(), page.texts("#detail:not([hidden]) :is(h2, [aria-pressed=true])")

    page.open(abilene.url)
    steps = [view()]
    for act in (
        lambda: page.find("#rows tr").click(),
        lambda: page.search("denver"),
        lambda: page.button("Round trip").click(),
        lambda: page.button("Round trip").click(),
        lambda: page.button("6h").click(),
    ):
        act()
        assert view() != steps[-1]
        steps.append(view())
    delays = [float(text) for text in page.texts("#rows .round_trip_ms")]
    assert len(delays) == 6 and delays == sorted(delays, reverse=True)
    page.browser.refresh()
    eventually(lambda: view() == steps[-1])
    for step in steps[-2::-1]:
        page.browser.back()
        eventually(lambda step=step: view() == step)


def test_a_broken_address_still_gives_a_page(abilene, page):
    page.open(abilene.url, f"{DENVER}&sort=nothing&range=constructor&until=x&map=9,,y&tab=?")
    assert eventually(lambda: page.texts("#history .mean")) and len(page.rows()) == 28


def test_the_chart_has_measured_figures_round_axes_and_a_readout(abilene, page):
    page.open(abilene.url, DENVER)
    eventually(lambda: page.texts("#history .incident") and page.texts("#history .outage"))
    assert page.texts("#history .round_trip_ms .value") == ["0", "20", "40"]
    assert float(page.texts("#history .loss .value")[-1]) <= 20  # despite the cut
    assert page.box("#history .loss .mean")["height"] > 10
    assert len([x for x in page.texts("#history .time") if re.fullmatch(r"[\d:]+0", x)]) >= 4
    chart = page.find("#history")
    ActionChains(page.browser).move_to_element_with_offset(
        chart, chart.size["width"] // 2 - 9, 0
    ).perform()
    (readout,) = page.texts("#readout")
    figures = re.search(r"congested, round trip ([\d.]+) ms, excess ([\d.]+) ms", readout).groups()
    in_table = [page.texts(f"#rows .selected .{x}")[0] for x in ("round_trip_ms", "excess_ms")]
    assert [*map(float, figures)] == pytest.approx([*map(float, in_table)], abs=0.05)
    ActionChains(page.browser).move_to_element(page.find("#history .outage")).perform()
    assert ": down" in page.texts("#readout")[0]


def test_no_chart_is_shown_under_another_links_title(abilene, page, monkeypatch):
    page.open(abilene.url, DENVER)
    eventually(lambda: page.texts("#history .mean"))
    history, may_answer = abilene._store.history, threading.Event()
    link = history.link
    monkeypatch.setattr(history, "link", lambda *a, **k: may_answer.wait(20) and link(*a, **k))
    page.find("#rows tr:nth-child(3)").click()
    assert page.texts("#history") == ["Loading"]
    may_answer.set()
    assert eventually(lambda: page.texts("#history .excess_ms .value")) == ["0", "0.5", "1"]


def test_an_incident_has_its_date_size_and_port_and_a_path_its_worst_link(abilene, page):
    page.open(abilene.url)
    (facts,) = eventually(lambda: page.texts("#incidents small"))
    assert re.match(
        r".*19(69|70).* open for \d+ s .* up to \+10.0 ms .*Denver:2 \u2192 Seattle", facts
    )
    page.button("Path").click()
    page.find("[name=from]").send_keys("New York", Keys.TAB, "Seatle", Keys.ENTER)
    eventually(lambda: "Seattle" in page.texts("#path-summary")[0])  # as a suggestion
    page.open(abilene.url, "tab=path&from=New York&to=Seattle&via=Kansas City > Denver")
    assert (
        len(eventually(lambda: page.texts("#path-hops li"))) == len(page.texts(".arc.wanted")) == 5
    )
    assert re.search(
        r"excess 10.0\d ms.* worst direction is Denver:2", page.texts("#path-summary")[0]
    )


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("Denver > Seattle", 1),
        ("seattle  DENVER", 2),
        ("denver congested", 1),
        ("denver>", 3),
        ("> new york", 2),
        ("x y", 0),
    ],
)
def test_the_search_takes_several_words_and_a_direction(abilene, page, text, count):
    page.open(abilene.url)
    assert len(page.search(text)) == len(page.texts(".arc.wanted")) == count
    assert page.texts("#row-count") == [f"{count} of 28 directions match."]


def test_a_click_on_a_switch_lists_its_links_and_escape_undoes_one_thing_at_a_time(abilene, page):
    page.open(abilene.url, DENVER)
    page.find("[data-switch=Seattle]").click()
    assert len(page.rows()) == 4 and all("Seattle" in row for row in page.rows())
    page.press(Keys.ESCAPE)
    assert not page.find("#detail").is_displayed() and len(page.rows()) == 4
    page.press(Keys.ESCAPE)
    assert len(page.rows()) == 28


def test_focus_and_selected_text_stay_with_their_link_and_nothing_is_announced_twice(site, page):
    site.problems = ("a problem " * 40,) * 6
    site.show(extra_ms={2: 10})
    page.open(site.url)
    assert page.box("#notices")["height"] < 30 and page.texts("#more-notices") == ["and 5 more"]
    page.run("""
        const row = document.querySelector("#rows tr"), figure = row.cells[3].firstChild;
        row.focus();
        getSelection().setBaseAndExtent(figure, 0, figure, 3);
        window.announced = 0;
        const changes = { characterData: true, childList: true, subtree: true };
        new MutationObserver(() => announced++).observe(announcement, changes);""")
    site.show(extra_ms={5: 10})
    eventually(lambda: page.rows()[0] != ("b", HOSTILE))
    assert len(page.run("return String(getSelection())")) == 3
    assert page.run("return announced") == 0
    page.press(Keys.ENTER)
    assert page.texts("#detail-title") == [f"b \u2192 {HOSTILE}: ok"]


def test_when_the_service_stops_the_last_figures_stay_and_are_marked_as_old(page, tmp_path):
    stopped = Site("abilene", tmp_path)
    stopped.show(extra_ms={0: 10})
    with serving(stopped.store, "127.0.0.1:0") as url:
        page.open(url)
        page.find("#rows tr").click()
        figures = eventually(lambda: page.texts("#history .mean") and page.texts("#rows td"))
    eventually(lambda: re.search(r"are old, from .*\d:\d\d:\d\d", page.texts("#age")[0]))
    time.sleep(1.5)  # for the chart to be asked for again
    assert page.texts("#tally li") == ["1 was congested", "27 were ok"]
    assert page.texts("#rows td") == figures and page.texts("#history .mean")


@pytest.mark.parametrize("network", ["interoute", "kdl"])
def test_a_fault_stands_out_on_a_large_map_which_follows_the_table(page, tmp_path, network):
    large = Site(load_topology(ROOT / f"benchmarks/{network}.csv"), tmp_path)
    large.show(extra_ms={40: 10})
    slow, count = large.store.snapshot.report.links[40], len(large.store.snapshot.report.links)
    with serving(large.store, "127.0.0.1:0") as url:
        page.open(url)
        assert (
            page.texts("#map > :last-child.congested") and page.box(".congested.arc")["width"] > 25
        )
        assert {slow.source, slow.target} <= set(page.texts("#map text"))
        assert f"{count:,} directions" in page.texts("#row-count")[0]
        assert page.find("#more-rows").is_displayed() == (len(page.rows()) < count)
        before, ends = page.box("#map"), page.rows()[7]
        page.find("#rows tr:nth-child(8)").click()
        eventually(lambda: len(page.texts("#map text")) > 20)
        assert page.box("#map") == before and {x.split(":")[0] for x in ends} <= set(
            page.texts("#map text")
        )
        page.search("n77")
        eventually(lambda: "n77" in page.texts("#map .marked") and "n77" in page.texts("#map text"))


def test_long_names_that_differ_anywhere_get_different_labels(page, tmp_path):
    names = [f"frankfurt-{x}-aggregation-router-{y}" for x, y in ("a1", "a2", "b2")]
    long = Site(from_pairs("long", zip(names, [*names[1:], names[0]])), tmp_path)
    long.show()
    with serving(long.store, "127.0.0.1:0") as url:
        page.open(url)
        assert len(set(page.texts("#map text"))) == 3


def test_on_a_phone_names_are_whole_the_detail_is_in_view_and_the_map_pinches(abilene, page):
    page.cdp("Emulation.setDeviceMetricsOverride", PHONE)
    page.open(abilene.url)
    assert page.run("return document.documentElement.scrollWidth") == PHONE["width"]
    assert page.run(
        "return [...document.querySelectorAll('#rows td')].every((x) => x.offsetHeight < 30)"
    )
    page.touch("touchStart", (180, 300), (220, 300))
    for apart in (30, 50, 80):
        page.touch("touchMove", (200 - apart, 300), (200 + apart, 300))
    page.touch("touchEnd")
    eventually(lambda: "map=4" in page.browser.current_url)
    page.touch("touchStart", (200, 450))
    for y in range(430, 150, -20):
        page.touch("touchMove", (200, y))
    page.touch("touchEnd")
    eventually(lambda: page.run("return scrollY") > 100)
    page.run("document.querySelector('#rows tr').click()")
    assert 0 < page.box("#detail")["top"] < page.box("#detail")["bottom"] <= PHONE["height"]


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_legend_shows_a_monitor_as_the_map_does(abilene, page, scheme):
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    page.cdp("Emulation.setEmulatedMedia", {"features": features})
    page.open(abilene.url)
    places = "#legend circle", "#map .monitor", "#map circle:not(.monitor)"
    legend, monitor, other = (page.find(x).value_of_css_property("fill") for x in places)
    assert legend == monitor != other and "?" in page.find("#legend").text


@pytest.mark.parametrize("network", ["abilene", "rediris", ROOT / "benchmarks/interoute.csv"])
def test_no_column_is_clipped_on_a_laptop(browser, network, tmp_path):
    shown = Site(load_topology(network), tmp_path)
    shown.show(extra_ms=dict.fromkeys(range(0, 8, 2), 250), loss={9: 1})
    with serving(shown.store, "127.0.0.1:0") as url:
        browser.get(url)
        eventually(lambda: texts(browser, "tbody tr.congested"))
        assert not browser.execute_script("""
            return [...document.querySelectorAll("html, #scroller, td, th")]
                .filter((node) => node.scrollWidth > node.clientWidth).length""")
        browser.get("about:blank")
