"""Fault localization: finds the few links that explain late probes, lost probes and outages."""
