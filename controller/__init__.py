"""P4Runtime: installing plans (the paper's FIM) and discovering links (its TD)."""
