"""Reports as tables, CSV, Prometheus metrics and a web page."""
