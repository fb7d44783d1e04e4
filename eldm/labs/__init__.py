"""Programs, measures and monitors a lab, with the same code that serves a real network."""
