"""The HTTP server: its routes, its cached responses, and the Prometheus metrics."""
