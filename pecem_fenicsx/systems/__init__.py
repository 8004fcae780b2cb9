"""What a scheme steps: the problem on the fine space, projected, or projected and sampled."""
