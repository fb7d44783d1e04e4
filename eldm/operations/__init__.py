"""One-off operations on a real network: discovering, installing, removing and checking."""
