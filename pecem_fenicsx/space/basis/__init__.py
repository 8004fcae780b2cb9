"""The third step of a build: the basis functions, and products with them."""
