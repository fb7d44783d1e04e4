"""A small switch that executes BMv2's JSON, for machines that lack BMv2."""
