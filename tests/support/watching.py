"""A running `eldm monitor`, seen from outside."""

import json
from contextlib import contextmanager

import pytest

from tests.support.helpers import ELDM, background, eventually

EXTRA_MS, THRESHOLD_MS = 60, 20  # far above what a busy machine adds


class Watched:
    def __init__(self, child, log, arcs):
        self.child, self._log, self.arcs = child, log, arcs

    def report(self):
        return self.child.get("api/v1/links")

    def link(self, name):
        return next(x for x in self.report()["links"] if x["from"] + x["to"] == name)

    def problem(self, words):
        """Wait for a problem with these words."""
        return eventually(lambda: next((x for x in self.report()["problems"] if words in x), None))

    def rounds(self):
        return [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]

    def ever(self, status):
        """The arcs that had this status in any round."""
        links = (link for report in self.rounds() for link in report["links"])
        return {link["from"] + link["to"] for link in links if link["status"] == status}

    def metric(self, name):
        lines = self.child.get("metrics").splitlines()
        return next(float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))

    def settles(self, **expected):
        """Wait until the named arcs have these statuses, and all others are ok with a baseline."""

        def check():
            links = self.report()["links"]
            odd = {x["from"] + x["to"]: x["status"] for x in links if x["status"] != "ok"}
            assert odd == expected and len(links) == self.arcs
            return all(x["excess_high_ms"] is not None for x in links if x["status"] == "ok")

        eventually(check)

    def shows_excess(self, name, excess_ms, within_ms):
        """Wait for an arc's excess, since a stall of the machine stays in the mean for a while."""

        def check():
            link = self.link(name)
            assert link["excess_ms"] == pytest.approx(excess_ms, abs=within_ms), link
            return True

        eventually(check)

    def more_rounds(self, more=2):
        count = len(self.rounds())
        eventually(lambda: len(self.rounds()) >= count + more)


@contextmanager
def monitoring(path, *options, arcs=6, settled=True, **expected):
    log = path.with_name("rounds.jsonl")
    log.write_text("")
    usual = ("--serve", "127.0.0.1:0", "--jsonl", log, "--period-s", 0.2, "--probes", 8)
    with background(
        *ELDM, "monitor", path, *usual, "--threshold-ms", THRESHOLD_MS, *options
    ) as child:
        watched = Watched(child, log, arcs)
        if settled:
            watched.settles(**expected)
        yield watched
        assert "Traceback" not in child.output
