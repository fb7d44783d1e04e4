"""A real Prometheus, nginx and browser, reading the outputs of a simulated network."""

import json
import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from eldm import load_topology
from eldm.cli.parser import build_parser
from eldm.outputs.web import serving
from tests.support.helpers import ROOT, background, eventually, fetch, run, unavailable
from tests.support.servers import free_address, prometheus, unpacked_tool
from tests.support.site import HOSTILE, Site, status_of


def test_promtool_accepts_the_metrics_and_the_rules(site):
    promtool = unpacked_tool("promtool")
    for result in (
        run([promtool, "check", "metrics"], input=fetch(f"{site.url}metrics")),
        run([promtool, "check", "rules", ROOT / "deploy/alerts.yml"]),
        run([promtool, "test", "rules", ROOT / "deploy/alerts.test.yml"]),
    ):
        assert result.returncode == 0, result


def test_prometheus_scrapes_and_alerts_and_serves_the_dashboard(site, tmp_path):
    with prometheus(site.url, tmp_path) as server:
        query = server.query
        (alert,) = eventually(lambda: query('ALERTS{alertname="LinkCongested"}'))
        assert server.firing()[0]["annotations"]["summary"] == f"Congestion on b>{HOSTILE}"
        assert (alert["metric"]["from"], alert["metric"]["to"]) == ("b", HOSTILE)
        assert float(query("max(eldm_link_excess_seconds)")[0]["value"][1]) == pytest.approx(
            0.01, abs=0.0005
        )
        for panel in json.loads((ROOT / "deploy/grafana-dashboard.json").read_text())["panels"]:
            expression = panel["targets"][0]["expr"].replace("$from", ".*")
            assert bool(query(expression)) == ("unless" not in expression)


def test_the_dashboard_shows_no_old_count_and_no_green_trouble():
    panels = json.loads((ROOT / "deploy/grafana-dashboard.json").read_text())["panels"]
    present = [panel for panel in panels if panel["type"] != "timeseries"]
    assert all(
        x["targets"][0]["instant"] and x["fieldConfig"]["defaults"]["noValue"] for x in present
    )
    tally = panels[0]["fieldConfig"]
    green = [x["matcher"]["options"] for x in tally["overrides"] if "green" in json.dumps(x)]
    assert green == ["ok"] and "green" not in json.dumps(tally["defaults"])


def start_browser():
    driver = shutil.which("chromedriver") or unavailable("chromedriver is not installed")
    options = webdriver.ChromeOptions()
    if binary := shutil.which("chromium"):
        options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run no-proxy-server disable-sync "
    flags += "disable-background-networking disable-component-update disable-dev-shm-usage "
    for flag in f"{flags} window-size=1366,768 {'no-sandbox' * (os.geteuid() == 0)}".split():
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def browser():
    with start_browser() as started:
        yield started


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
    return browser.execute_script(script, selector)


def test_the_page(site, browser):
    browser.get(site.url)
    (title,) = eventually(lambda: texts(browser, ".arc.congested title"))
    assert title.startswith(f"b \u2192 {HOSTILE}: congested")
    assert len(texts(browser, ".arc")) == len(texts(browser, "tbody tr")) == 8
    assert texts(browser, "tbody tr:first-child td")[:3] == ["b", HOSTILE, "congested"]
    assert browser.title == "ELDM: test" and not texts(browser, "img")

    assert texts(browser, "#incidents li")[0].endswith(f"Congestion on b>{HOSTILE}")
    assert {"a:2", "a:4"} <= set(texts(browser, "tbody td:first-child"))  # the parallel links

    browser.find_element(By.CSS_SELECTOR, "tbody tr").click()
    eventually(lambda: texts(browser, "#history path"))
    assert HOSTILE in texts(browser, "#detail-title")[0]
    for direction in (False, True):
        browser.find_element(By.XPATH, "//button[.='Round trip']").click()
        delays = [float(text) for text in texts(browser, "tbody td:nth-child(4)")]
        assert delays == sorted(delays, reverse=direction)

    site.show()
    eventually(lambda: not texts(browser, ".congested.arc"))
    eventually(lambda: len(texts(browser, "#changes li")) == 2)
    ended, started = texts(browser, "#changes li")
    assert ended.endswith(f"b \u2192 {HOSTILE} is ok") and started.endswith("is congested")
    site.expire()
    eventually(lambda: len(texts(browser, ".arc.unidentified")) == 8)
    assert not browser.get_log("browser")
    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map((r) => r.name)"
    )
    assert all(url.startswith(site.url) for url in loaded)


def test_bursts_show_as_a_band_and_loss_as_bars(browser, tmp_path):
    small = Site("abilene", tmp_path)
    for conditions in ({}, {"burst_ms": {0: 43}}, {"burst_ms": {0: 43}}, {"loss": {0: 0.2}}):
        small.show(probes=400, **conditions)
    points = small.store.history.link("New York", "Chicago")["history"]
    with serving(small.store, "127.0.0.1:0") as url:
        browser.get(url)
        eventually(lambda: texts(browser, "tbody tr.lossy"))
        browser.find_element(By.CSS_SELECTOR, "tbody tr.lossy").click()
        eventually(lambda: texts(browser, "#history .band"))
        band, mean, loss = browser.execute_script("""
            return ["band", "mean", "loss"].map((x) => document.querySelector(`#history .${x}`))
                .map((node) => node.getBBox())
                .map(({ y, width, height }) => ({ y, width, height }))""")
        browser.get("about:blank")
    p95_ms, mean_ms = (max(x[name] for x in points) for name in ("excess_p95_ms", "excess_ms"))
    assert band["height"] / mean["height"] == pytest.approx(p95_ms / mean_ms, rel=0.1)
    assert band["y"] + band["height"] == pytest.approx(mean["y"] + mean["height"], abs=1)
    assert loss["width"] == 0 < loss["height"]  # just the last round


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


NGINX = """
daemon off; master_process off; pid {folder}/pid; events {{}}
http {{
    access_log off;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{
        listen {address};
        location /tools/eldm {{ proxy_pass {upstream}; proxy_set_header Host noc.example; }}
    }}
}}
"""


@pytest.mark.parametrize("path_passed_on", ["", "/"], ids=["prefix kept", "prefix removed"])
def test_the_page_behind_nginx_at_a_sub_path(site, browser, tmp_path, path_passed_on):
    nginx = unpacked_tool("nginx")
    with serving(site.store, "127.0.0.1:0", "https://noc.example/tools/eldm/") as url:
        address, upstream = free_address(), url[:-1] + path_passed_on
        text = NGINX.format(folder=tmp_path, address=address, upstream=upstream)
        text = text.replace("/eldm {", f"/eldm{path_passed_on} {{")
        (tmp_path / "nginx.conf").write_text(text)
        with background(nginx, "-e", "stderr", "-c", tmp_path / "nginx.conf"):
            assert eventually(lambda: fetch(f"http://{address}/tools/eldm/healthz")) == "ok\n"
            browser.get(f"http://{address}/tools/eldm")
            eventually(lambda: len(texts(browser, ".arc")) == 8)
            browser.find_element(By.CSS_SELECTOR, "tbody tr").click()
            eventually(lambda: texts(browser, "#history path"))
            assert browser.current_url == f"http://{address}/tools/eldm/"
            browser.get("about:blank")
        assert status_of(url, headers={"Host": "rebound.example"}) == 403


def test_the_units_need_nothing_newer_than_systemd_249():
    for unit in ROOT.glob("deploy/*.service"):
        assert set(re.findall("%.", unit.read_text())) <= {"%S"}
        program, command = re.search(
            r"ExecStart=(\S+) (.*)", unit.read_text().replace("\\\n", "")
        ).groups()
        if program == "nft":
            continue
        assert str(build_parser().parse_args(command.split()).tls_key).startswith("${CRED")


def test_at_100_switches_nothing_overlaps_and_a_dead_monitor_leaves_no_figures(browser, tmp_path):
    large = Site("gabriel/100/0", tmp_path)
    large.show()
    with serving(large.store, "127.0.0.1:0") as url:
        browser.get(url)
        eventually(lambda: len(texts(browser, "#map circle")) == 100)
        overlaps = browser.execute_script("""
            const boxes = [...document.querySelectorAll("#map circle")].map((n) => n.getBBox());
            const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y) > 2 * a.width;
            return boxes.filter((a) => boxes.some((b) => a !== b && !apart(a, b))).length;""")
        assert overlaps == 0 and len(texts(browser, "#map text")) > 90
    eventually(lambda: texts(browser, "#age") == ["The monitor does not answer"])
    assert set(texts(browser, "tbody td:nth-child(4)")) == {"\u2013"}
