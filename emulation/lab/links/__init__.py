"""The lab's links: their delay and loss, bursts of traffic on them, and captures of them."""
