"""Samples, which are the round-trip times of probes, and the CSV files that hold them."""
