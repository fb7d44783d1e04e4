"""The `eldm` command."""
