"""The loop, `solve`, `Stepper`, `Solution` and checkpoints."""
