"""Questions that are answered by runs: steady states, and observations with their derivatives."""
