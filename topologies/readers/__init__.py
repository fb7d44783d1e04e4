"""One reader for each topology file format."""
