"""Fields and meshes in; spaces, checkpoints and results out."""
