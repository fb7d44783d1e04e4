"""The lab on a kernel that has netem and MPLS, as most users' kernels do."""

import re

import pytest

from eldm import Lab, PlanOptions
from tests.support.helpers import ELDM, background, eventually, run

TRIANGLE = "from,to,delay_ms,capacity_mbps\na,b,1,100\nb,c,2,\nc,a,3,\n"


@pytest.fixture
def triangle(tmp_path):
    (tmp_path / "triangle.csv").write_text(TRIANGLE)
    return tmp_path / "triangle.csv"


def test_delay_bursts_and_a_cut_are_injected_with_labels(can_run_lab, triangle):
    command = ["emulate", triangle, "--switch", "linux", "--steering", "mpls", "--gap-ms", 10]
    with background(*ELDM, *command, "--serve", "127.0.0.1:0", "--history-mb", 0) as lab:
        lab.wait_for("delayed by netem")

        def shows(**expected):
            links = {x["from"] + x["to"]: x for x in lab.get("api/v1/links")["links"]}
            odd = {name: x["status"] for name, x in links.items() if x["status"] != "ok"}
            assert odd == expected and len(links) == 6
            return (expected or None not in [x["excess_ms"] for x in links.values()]) and links

        def inject(*arguments, **expected):
            assert run([*ELDM, "inject", *arguments]).returncode == 0
            return eventually(lambda: shows(**expected), 20)

        measured_ms = {name: x["round_trip_ms"] for name, x in eventually(shows).items()}
        assert [measured_ms[x] for x in ("ab", "bc", "ca")] == pytest.approx([2, 4, 6], abs=0.4)
        assert inject("b", "c", "--bursts", bc="congested")["bc"]["cause"] == "queue"
        # Bursts of 43 ms, every 100 to 300 ms, make a probe wait 4.6 ms on average.
        eventually(lambda: 3 < shows(bc="congested")["bc"]["excess_ms"] < 7, 10)
        inject("b", "c", "--clear")
        inject("b", "a", "--delay-ms", 10, ba="congested")
        eventually(lambda: abs(shows(ba="congested")["ba"]["excess_ms"] - 10) < 0.4, 4)
        # The cut makes a bridge of the slow link, whose direction loops then cannot tell.
        slow = {"ab": "congested", "ba": "congested"}
        links = inject("c", "a", "--down", **slow, ca="down", ac="unidentified")
        assert links["ab"]["ambiguous"] and not links["ca"]["ambiguous"]
        assert not re.search("Traceback", lab.output)


def test_p4_switches_and_loss(can_run_lab, triangle):
    # In a guest, the embedded switch takes a millisecond or so for each hop.
    with Lab(triangle, PlanOptions(gap_ms=20), switch="embedded", threshold_ms=5) as net:
        assert [x.min_round_trip_ms for x in net.run(1).links[::2]] == pytest.approx(
            [3, 5, 7], abs=1
        )
        net.inject("a", "b", delay_ms=20)
        eventually(lambda: net.run(1).links[0].excess_ms == pytest.approx(20, abs=2), 10)
        net.inject("b", "c", loss=0.2)
        eventually(lambda: net.run(1).links[2].status == "lossy", 20)


def test_the_lab_runs_compressed_sids(can_run_lab, tmp_path):
    ends = [("a", "b", 1, 2), ("b", "c", 2, 3), ("c", "d", 3, 4)]
    links = "".join(
        f"  - {{from: {a}, to: {b}, delay_ms: {m}, sid: 'fc00:0:{m}:e001::', "
        f"reverse_sid: 'fc00:0:{n}:e000::'}}\n"
        for a, b, m, n in ends
    )
    (tmp_path / "line.yaml").write_text(f"links:\n{links}monitors: [a]\ncsid_blocks: ['fc00::/32']")
    with Lab(tmp_path / "line.yaml", PlanOptions(steering="srv6", max_segments=4)) as net:
        measured_ms = [link.min_round_trip_ms for link in net.run(1).links[::2]]
        assert measured_ms == pytest.approx([2, 4, 6], abs=0.4)
