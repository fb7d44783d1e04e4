"""Route selection: the algorithms that choose the closed walks which probes will follow."""
