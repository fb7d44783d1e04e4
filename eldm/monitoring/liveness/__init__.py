"""Liveness: decides from LLDP and probes whether each link, switch and monitor is up."""
