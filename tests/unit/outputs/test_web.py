"""The HTTP server, over a simulated network."""

import json
import re
import time
from dataclasses import replace

import pytest

from eldm import EldmError
from eldm.outputs.web import serving
from tests.support.helpers import fetch
from tests.support.site import status_of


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
