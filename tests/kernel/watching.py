"""A running `eldm monitor` on a backbone, with the checks that this folder's tests share."""

from contextlib import contextmanager

import pytest

from tests.support.helpers import ELDM, background, eventually
from tests.support.watching import Watched

WITHIN_MS = 0.4


class Monitor(Watched):
    """A direction is named by its routers, and among parallel links by its link too, as 'bc2'."""

    def __init__(self, child, log, net):
        super().__init__(child, log, None)
        self._net = net

    def _name(self, link):
        """OSPF knows a router by its router ID. Parallel links come from an IGP, by address."""
        a, b = (
            self._net.routers[int(x.split(".")[-1]) - 1] if x.startswith("10.") else x
            for x in (link["from"], link["to"])
        )
        numbers = [number for number, far, _ in self._net.ends_at(a) if far == b]
        number = int(link["from_interface"].split(".")[2]) if numbers[1:] else numbers[0]
        return f"{a}{b}{number if numbers[1:] else ''}", number

    def links(self):
        return {self._name(link)[0]: link for link in self.report()["links"]}

    def settles(self, **expected):
        def check():
            links = self.links()
            odd = {name: link for name, link in links.items() if link["status"] != "ok"}
            assert {name: link["status"] for name, link in odd.items()} == expected, odd
            assert len(links) == 2 * len(self._net.links)
            return all(
                x["excess_high_ms"] is not None for x in links.values() if x not in odd.values()
            )

        eventually(check, 20)

    def is_accurate(self):
        """Wait until every link is `ok`, and check its round trip against netem's."""
        self.settles()

        def check():
            errors_ms = {}
            for link in self.report()["links"]:
                name, number = self._name(link)
                errors_ms[name] = link["round_trip_ms"] - 2 * self._net.links[number][2]
            assert errors_ms == pytest.approx(dict.fromkeys(errors_ms, 0), abs=WITHIN_MS)
            print(f"the worst round trip is off by {max(map(abs, errors_ms.values())):.3f} ms")
            return True

        eventually(check, 4)

    def blamed(self, since=0):
        """Return every alarm in the journal, from this line on. It has a line for each change."""
        links = (link for report in self.rounds()[since:] for link in report["links"])
        found = {(self._name(link)[0], link["status"]) for link in links}
        return {alarm for alarm in found if alarm[1] not in ("ok", "unidentified")}


@contextmanager
def monitoring(net, path, *options):
    log = path.with_name("rounds.jsonl")
    log.write_text("")
    usual = ("--serve", "127.0.0.1:0", "--jsonl", log, "--gap-ms", 10, "--history-mb", 0)
    with background(*ELDM, "monitor", path, *usual, *options) as child:
        yield Monitor(child, log, net)
        assert "Traceback" not in child.output
