"""What the agents probe, and how often: the active flows, their sessions and their samples."""
