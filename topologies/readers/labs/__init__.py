"""Readers for the topology files of other lab tools: containerlab, p4-utils, p4app and tutorials."""
