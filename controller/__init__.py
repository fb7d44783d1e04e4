"""The P4Runtime controller: installs a plan's table entries, and discovers links by LLDP.

The ELDM paper calls these the Flow Installation Module and Topology Discovery.
"""
