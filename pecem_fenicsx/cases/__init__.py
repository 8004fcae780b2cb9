"""The built-in examples and their media."""
