"""Real switches, routers and hosts that tests wire together in network namespaces."""
