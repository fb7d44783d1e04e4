"""The network model, its file readers and the named networks."""
