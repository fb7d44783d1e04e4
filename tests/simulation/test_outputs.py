"""A real Prometheus, nginx and browser, reading the outputs of a simulated network."""

import json
import re

import pytest
from selenium.webdriver.common.by import By

from eldm.cli.parser import build_parser
from eldm.outputs.server.web import serving
from tests.support.helpers import ROOT, background, eventually, fetch, run
from tests.support.outputs.browser import texts
from tests.support.outputs.servers import free_address, prometheus, unpacked_tool
from tests.support.outputs.site import HOSTILE, status_of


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
            assert browser.current_url.startswith(f"http://{address}/tools/eldm/#link=")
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
