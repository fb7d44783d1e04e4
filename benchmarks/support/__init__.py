"""What the benchmarks share: clocks, generated networks and simulated agents."""
