"""The agent that runs on a monitor host: a gRPC server around a probing engine."""
