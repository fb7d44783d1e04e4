"""The loop that keeps a network measured."""
