"""Large responses: built once for a report, compressed, and with only the wanted series."""

import gzip
import itertools
import json
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.openmetrics.parser import text_string_to_metric_families as open_metrics
from prometheus_client.parser import text_string_to_metric_families

from eldm import EldmError
from eldm.common.documents import json_parts
from eldm.outputs.server import responses
from eldm.outputs.server.responses import accepts_gzip
from eldm.outputs.server.web import serving
from tests.support.helpers import fetch
from tests.support.outputs.site import HOSTILE


def get(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers)) as response:
        return response.headers, response.read()


def test_ten_pages_share_one_document_for_each_report(site):
    built, url = [], f"{site.url}api/v1/links"
    site.store.annotate = built.append
    for count, extra_ms in enumerate(({2: 10}, {}), 1):
        site.show(extra_ms=extra_ms)
        with ThreadPoolExecutor(10) as pool:
            (text,) = set(pool.map(fetch, [url] * 10))
        assert len(built) == count and ("congested" in text) == bool(extra_ms)


@pytest.mark.parametrize("path", ["api/v1/links", "api/v1/switches", "metrics"])
def test_a_client_that_accepts_gzip_gets_it(site, path):
    headers, plain = get(site.url + path)
    zipped_headers, zipped = get(site.url + path, **{"Accept-Encoding": "br, gzip;q=0.5"})
    assert (headers["Content-Encoding"], zipped_headers["Content-Encoding"]) == (None, "gzip")
    start = plain.partition(b"# HELP process_")[0]
    assert gzip.decompress(zipped).startswith(start) and len(zipped) < len(plain)


def test_a_quality_of_zero_refuses_gzip():
    headers = (None, "identity", "gzip;q=0", "gzip; q=0.00", "GZIP", "gzip;q=0.001", "gzip;q=1.0")
    assert list(map(accepts_gzip, headers)) == [False] * 4 + [True] * 3


@pytest.mark.parametrize(
    ("accept", "parse"),
    [
        ("text/plain", text_string_to_metric_families),
        ("application/openmetrics-text; version=1.0.0", open_metrics),
    ],
)
def test_only_the_chosen_gauges_of_links_are_exported(site, accept, parse):
    with serving(site.store, "127.0.0.1:0", None, ["status", "eldm_link_excess_seconds"]) as url:
        text = get(f"{url}metrics", Accept=accept)[1].decode()
    families = {x.name: x.samples for x in parse(text) if x.samples}
    of_links = {name for name in families if name.startswith("eldm_link_")}
    assert of_links == {"eldm_link_status", "eldm_link_excess_seconds"}
    (slow,) = (x for x in families["eldm_link_excess_seconds"] if x.value > 0.005)
    assert slow.labels["to"] == HOSTILE and slow.value == pytest.approx(0.01, abs=0.001)
    assert "eldm_incident_fault_seconds" in families


def test_a_wrong_name_of_a_gauge_is_refused_with_a_hint(site):
    with pytest.raises(EldmError, match=r"no gauge .*stats.*status"):
        serving(site.store, "127.0.0.1:0", None, ["stats"]).__enter__()


@given(
    st.recursive(
        st.none() | st.text() | st.integers() | st.just(list(range(1001))),
        lambda inner: st.lists(inner) | st.dictionaries(st.text() | st.integers(), inner),
        max_leaves=8,
    )
)
def test_json_in_parts_is_the_same_text(data):
    assert "".join(json_parts(data)) == json.dumps(data)
    assert "".join(json_parts({"a": iter([data] * 501), "b": iter(())})) == json.dumps(
        {"a": [data] * 501, "b": []}
    )


def test_a_costly_response_is_reused_less_long_once_a_link_is_no_longer_measured(site, monkeypatch):
    now, cpu_s, store = [0], itertools.count(), site.store
    clock = SimpleNamespace(monotonic=lambda: now[0], thread_time=lambda: next(cpu_s))
    monkeypatch.setattr(responses, "time", clock)
    cached = responses.CachedResponse(
        store, lambda: [store.snapshot.report.links[0].status.encode()]
    )
    first, (link, *rest) = cached.body(), store.snapshot.report.links
    for own, is_reused in ((link, True), (link.without_figures("no recent probes"), False)):
        store.publish(
            replace(store.snapshot, report=replace(store.snapshot.report, links=(own, *rest)))
        )
        now[0] = 2
        assert (cached.body() is first) == is_reused
    assert b"".join(cached.body().read(compressed=False)[1]) == b"unidentified"


@pytest.mark.parametrize("has_baseline", [True, False])
def test_a_report_that_is_served_in_parts_has_every_figure(site, monkeypatch, has_baseline):
    monkeypatch.setattr("eldm.outputs.store._LINKS_AT_ONCE", 3)
    report = replace(site.store.snapshot.report, has_baseline=has_baseline)
    site.store.publish(replace(site.store.snapshot, report=report))
    served = json.loads(fetch(f"{site.url}api/v1/links"))["links"]
    assert served == [pytest.approx(link, abs=2e-9) for link in report.to_dict()["links"]]
    families = {x.name: x for x in text_string_to_metric_families(fetch(f"{site.url}metrics"))}
    for name, expected in (
        (
            "round_trip_seconds",
            {(x.source, x.target): x.round_trip_ms / 1000 for x in report.links},
        ),
        ("info", {(x.source, x.target): 1 for x in report.links}),
    ):
        samples = families[f"eldm_link_{name}"].samples
        assert {(x.labels["from"], x.labels["to"]): x.value for x in samples} == expected
    statuses = [x.labels["status"] for x in families["eldm_link_status"].samples if x.value]
    assert statuses == [link.status for link in report.links]
