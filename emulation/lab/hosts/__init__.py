"""The lab's hosts: which there are, how they are set up, and the traffic between them."""
