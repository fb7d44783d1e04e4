"""The P4Runtime controller: installs a plan's table entries, and discovers links by LLDP.

The ELDM paper calls these the Forwarding Information Manager and Topology Discovery.
"""
