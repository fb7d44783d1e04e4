"""Tables in text files: reading their rows, numbers and units, and writing safe CSV."""
