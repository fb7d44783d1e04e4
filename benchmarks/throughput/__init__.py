"""Benchmarks of how much the real agent, the service and its history can handle."""
