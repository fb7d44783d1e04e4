"""The paper's experiments, with its method and ours side by side."""
