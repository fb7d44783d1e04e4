"""Speed, memory and accuracy targets. `make bench` runs them; they are not tests."""
