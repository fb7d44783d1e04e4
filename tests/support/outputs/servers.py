"""Real servers beside ELDM: a Prometheus with the shipped rules, and where to find others."""

import json
import os
import shutil
import socket
import urllib.parse
from contextlib import contextmanager

from tests.support.helpers import ROOT, background, eventually, fetch, unavailable


def unpacked_tool(name):
    folders = [f"{ROOT}/.venv/unpacked/usr/{folder}" for folder in ("bin", "sbin")]
    path = shutil.which(name, path=":".join([*folders, os.environ["PATH"], "/usr/sbin"]))
    return path or unavailable(f"{name} is not installed")


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


class Prometheus:
    def __init__(self, address):
        self._api = f"http://{address}/api/v1"

    def query(self, expression):
        arguments = urllib.parse.urlencode({"query": expression})
        return json.loads(fetch(f"{self._api}/query?{arguments}"))["data"]["result"]

    def firing(self):
        alerts = json.loads(fetch(f"{self._api}/alerts"))["data"]["alerts"]
        return [alert for alert in alerts if alert["state"] == "firing"]


@contextmanager
def prometheus(url, folder, every_s=1):
    """Scrapes the service at this URL, in a job that is not called 'eldm'."""
    address, target = free_address(), urllib.parse.urlsplit(url).netloc
    configuration = {
        "global": {"scrape_interval": f"{every_s}s", "evaluation_interval": f"{every_s}s"},
        "rule_files": [str(ROOT / "deploy/alerts.yml")],
        "scrape_configs": [{"job_name": "delays", "static_configs": [{"targets": [target]}]}],
    }
    (folder / "prometheus.yml").write_text(json.dumps(configuration))
    with background(
        unpacked_tool("prometheus"),
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/data",
        f"--web.listen-address={address}",
    ):
        server = Prometheus(address)
        eventually(lambda: server.query("eldm:up"))
        yield server
