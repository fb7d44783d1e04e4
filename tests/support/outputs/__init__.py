"""Helpers for tests of what users see: the page, the terminal, alerts and the history."""
