"""Turns each moment's statuses into incidents, one for each cause. No I/O."""
