"""`eldm evaluate`, on as few of its cases as show the paper's results."""

import io
import itertools

import matplotlib
import pytest
from matplotlib.text import Text

from eldm.evaluation import charts
from eldm.evaluation.methods import METHODS, TOURS


def test_simulated(evaluate):
    rows = evaluate(2, (5, 6, 7, 10, 11), "--no-lab")
    assert [row["to_cover"] for row in rows("shortest-length.csv")[:4]] == ["11", "11", "7", "6"]
    papers, ours = rows("error-by-monitors.csv")[:2]
    assert float(papers["identified_percent"]) < float(ours["identified_percent"]) == 100
    assert float(ours["mean_error_ms"]) < 0.1 < 2.5 < float(papers["mean_error_ms"])
    papers, loops, tours = rows("side-by-side.csv")[:3]
    costs = [(row["rules"], row["sweep_bytes"]) for row in (loops, tours)]
    assert costs == [("135", "836"), ("69", "1600")] and "Simulated" in tours["source"]
    assert float(loops["mean_error_ms_low"]) < float(loops["mean_error_ms_high"])
    assert float(rows("rules.csv")[1]["table_percent"]) == pytest.approx(
        100 * 135 / 11 / 16_384, 1e-4
    )
    papers, loops, tours = rows("detection.csv")[:3]
    assert float(papers["detected_percent"]) < 50
    for row in (loops, tours):
        assert float(row["detect_s"]) < 1 and float(row["detected_percent"]) == 100


def test_a_network_of_ones_own_with_an_awkward_name(evaluate, tmp_path):
    (network := tmp_path / "$my_{net$.txt").write_text(
        "from,to,delay_ms\na,b,2\nb,c,3\nc,a,4\nc,d,1\n"
    )
    rows = evaluate(1, (4,), network, "--no-lab", "--monitors", "b")("error-by-monitors.csv")
    assert [(x["network"], x["identified_percent"]) for x in rows] == [
        ("$my_{net$", percent) for percent in ("75.0", "100.0", "100.0")
    ]
    assert b"/Subtype /Image" not in (tmp_path / "flows-my-net.pdf").read_bytes()


@pytest.mark.parametrize("against", ["monitors", "max_length", "configured_ms"])
def test_no_labels_collide_and_a_small_error_can_be_seen(against):
    rows = [
        {"network": "n" * 80, "monitors": count, "method": method.name, "rules_a_switch": 12.3}
        | {"max_length": x, "configured_ms": x, "error_ms": error_ms}
        | {"error_ms_low": error_ms and error_ms / 2, "error_ms_high": error_ms and 2 * error_ms}
        for count in range(1, 6 if against != "configured_ms" else 2)
        for method, error_ms in zip((*METHODS, TOURS), (7.0, 0.01, None))
        for x in range(2, 3 if against == "monitors" else 17)
    ]
    chart = charts.Chart("test", against, ("error_ms", "rules_a_switch"))
    with matplotlib.rc_context(charts._STYLE):
        for name, figure in charts.draw_figures(chart, rows, "simulated"):
            drawn = []
            with pytest.MonkeyPatch.context() as patch:
                figure.savefig(io.BytesIO(), format="png", dpi=figure.dpi)
                patch.setattr(Text, "draw", lambda text, _, drawn=drawn: drawn.append(text))
                figure.savefig(io.BytesIO(), format="png", dpi=figure.dpi)
            boxes = [x.get_window_extent() for x in set(drawn) if x.get_visible() and x.get_text()]
            assert len(boxes) > 8
            assert all(
                figure.bbox.padded(1).contains(*x) for box in boxes for x in box.get_points()
            )
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
            if "error" in name:
                (axes,) = figure.axes
                assert axes.get_yscale() == "log" and axes.get_ylim()[0] < 0.005
                assert any(container.has_yerr for container in axes.containers)
