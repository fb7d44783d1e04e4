"""Benchmarks with real packets, on P4 switches or Linux routers in network namespaces."""
