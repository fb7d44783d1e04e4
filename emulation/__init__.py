"""Networks to test on: a Mininet lab (lab/), its fallback switch (embedded/), and a simulator.

Nothing that runs against a real network imports this package.
"""
