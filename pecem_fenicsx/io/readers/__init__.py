"""One module a file format. They turn files into arrays and know nothing of ranks."""
