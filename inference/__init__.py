"""From samples to link delays (the paper's Delay Vector Calculator, DVC)."""
