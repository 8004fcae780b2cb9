"""Running a scheme on a system: the stepper, its record, its checkpoints and its solution."""
