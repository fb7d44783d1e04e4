"""The traffic-engineering database (TED) that FRR builds from IS-IS or OSPF, as a network."""
