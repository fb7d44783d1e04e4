"""The probing agent and its manager (the paper's TG Agent and TG Manager)."""
