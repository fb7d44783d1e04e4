"""`eldm evaluate` in the lab."""


def test_in_the_lab(evaluate, can_run_lab):
    papers, loops, tours = evaluate(1, (11,))("side-by-side.csv")
    assert "in the lab on" in loops["source"] and float(papers["mean_error_ms"]) > 2
    assert float(loops["mean_error_ms"]) < 1 and float(tours["mean_error_ms"]) < 1
