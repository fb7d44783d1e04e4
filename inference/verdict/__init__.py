"""Combines the estimates into a status, figures and a note for each link direction."""
