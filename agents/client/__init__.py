"""The service's side of the agent API: finds each monitor's agent, and collects its results."""
