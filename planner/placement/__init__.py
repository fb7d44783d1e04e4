"""Monitor placement: chooses the switches for monitor hosts so that the loops are short."""
