"""The service that keeps a network measured. loop.py describes its threads."""
