"""The ELDM paper's experiments, run with the paper's algorithms and with ELDM's side by side."""
