"""The P4 program and p4c's output for it."""

PROBE_TABLE_SIZE = 16_384
HIGHEST_PORT = 509
"""Ports have 9 bits, of which 510 is the controller's and 511 drops."""
