"""The Mininet lab: switches, links and hosts in namespaces of their own. See launcher.py first."""
