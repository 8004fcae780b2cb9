"""The third step of a build: the basis, by the skeleton or by KSP, and products with it."""
