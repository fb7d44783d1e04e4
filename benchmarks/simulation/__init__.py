"""Benchmarks that run the planner, the solver or the detector on simulated networks."""
