"""The offline stage: blocks, local eigenproblems, condensation and the basis."""
