"""Runs of the lab: programmed, measured and monitored with the code of a real network."""
