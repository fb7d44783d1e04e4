"""The planner: chooses the flows to probe, and the monitors to send them from.

The ELDM paper calls it the Path and Flow Selector. `planning.make_plan` is the entry point. It
places the monitors (placement/), selects routes whose round-trip times determine each link's delay
(routes/), and encodes the routes as flows for a steering method (steering/).
"""
