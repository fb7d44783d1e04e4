"""The history database: each direction's figures, the incidents, and the maintenance windows."""

DEFAULT_LIMIT_MB = 250.0
"""The default of --history-mb. It keeps a year of 200 links."""
