"""What every other package shares: errors, files and gRPC settings."""
