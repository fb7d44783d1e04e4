"""Readers for the topology files of other lab tools: containerlab, p4-utils and others."""
