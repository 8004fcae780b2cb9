"""The Reductor, which projects a problem, estimates its error and extends the space."""
