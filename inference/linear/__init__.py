"""The linear model y = A x: from each flow's minimum RTT to each link's delay and excess."""
