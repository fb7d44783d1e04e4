"""Which flows to send, and from where (the paper's Path and Flow Selector)."""
