"""`eldm evaluate`, on as few of its cases as show the paper's results."""


def test_simulated(evaluate):
    rows = evaluate(2, (5, 6, 7, 10, 11), "--no-lab")
    assert [row["to_cover"] for row in rows("shortest-length.csv")[:4]] == ["11", "11", "7", "6"]
    papers, ours = rows("error-by-monitors.csv")[:2]
    assert float(papers["identified_percent"]) < float(ours["identified_percent"]) == 100
    assert float(ours["mean_error_ms"]) < 0.1 < 2.5 < float(papers["mean_error_ms"])
    papers, loops, tours = rows("side-by-side.csv")[:3]
    costs = [(row["rules"], row["sweep_bytes"]) for row in (loops, tours)]
    assert costs == [("135", "836"), ("69", "1600")] and "Simulated" in tours["source"]
    assert float(papers["detected_percent"]) < 50
    for row in (loops, tours):
        assert float(row["detect_s"]) < 1 and float(row["detected_percent"]) == 100
