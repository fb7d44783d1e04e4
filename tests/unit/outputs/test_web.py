"""The HTTP server, over a simulated network."""

import json
import re
import socket
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from eldm import EldmError
from eldm.outputs.server import connections
from eldm.outputs.server.web import serving
from tests.support.helpers import eventually, fetch
from tests.support.outputs.site import status_of


def test_http_is_read_only_and_private(site):
    assert status_of(f"{site.url}healthz") == status_of(site.url, method="HEAD") == 200
    assert status_of(f"{site.url}api/v1/links", method="POST") == 405
    assert status_of(f"{site.url}../pyproject.toml") == 404
    assert status_of(f"{site.url}api/v1/history?from=a&port=x") == 400
    assert status_of(site.url, headers={"Host": "rebound.example"}) == 403
    with pytest.raises(EldmError, match="cannot listen"), serving(site.store, site.url[7:-1]):
        pass


def test_stale_figures_are_withdrawn_everywhere(site):
    assert "eldm_link_delay_seconds{" in fetch(f"{site.url}metrics")
    site.expire()
    report = json.loads(fetch(f"{site.url}api/v1/links"))
    assert report["stale"] and {(x["status"], x["delay_ms"]) for x in report["links"]} == {
        ("unidentified", None)
    }
    assert "eldm_link_delay_seconds{" not in fetch(f"{site.url}metrics")
    assert status_of(f"{site.url}healthz") == 503


def test_figures_go_on_ageing_between_judgements(site):
    site.store.snapshot = replace(site.store.snapshot, judged_at=time.monotonic() - 1000)
    links = json.loads(fetch(f"{site.url}api/v1/links"))["links"]
    series = re.findall(r"^eldm_link_age_seconds\{.* (\S+)$", fetch(f"{site.url}metrics"), re.M)
    ages_s = [*(link["age_s"] for link in links), *map(float, series)]
    assert len(ages_s) == 16 and all(1000.1 <= age_s < 1100 for age_s in ages_s)


def slow_client(stack, url):
    client = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port), 20))
    client.sendall(b"GET /metrics HTTP/1.1\r\nX-Slow: ")
    return client


def test_slow_clients_take_few_descriptors_and_leave_the_health_check_working(site, monkeypatch):
    def descriptors():
        return len(list(Path("/proc/self/fd").iterdir()))

    monkeypatch.setattr(connections, "REQUEST_S", 25)
    before, count = descriptors(), 3 * connections.MAX_CONNECTIONS
    with ExitStack() as stack:
        for _ in range(count):
            slow_client(stack, site.url)
        assert status_of(f"{site.url}healthz") == 200
        assert descriptors() - before - count <= connections.MAX_CONNECTIONS + 2


def test_a_request_that_trickles_in_is_cut_off_unanswered(site, monkeypatch):
    def is_cut_off():
        with suppress(ConnectionError):
            client.sendall(b"x")
            return False
        return True

    monkeypatch.setattr(connections, "REQUEST_S", 0.3)
    with ExitStack() as stack:
        client = slow_client(stack, site.url)
        eventually(is_cut_off, 20)
