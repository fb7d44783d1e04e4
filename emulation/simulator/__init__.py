"""Seeded simulations of a network and its agents. They send no packets, and need no Mininet."""
