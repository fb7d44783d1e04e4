"""The Mininet lab. Nothing that runs against a real network imports this package."""
