"""The first step of a build: cells grouped into blocks, with their matrices."""
