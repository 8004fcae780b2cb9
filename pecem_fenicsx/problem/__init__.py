"""What is solved: the problem, its forms and its data."""
