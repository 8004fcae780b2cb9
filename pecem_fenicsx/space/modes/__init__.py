"""The second step of a build: each block's eigenproblems."""
