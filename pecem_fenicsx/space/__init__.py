"""The offline stage: blocks, their modes, and the basis."""
