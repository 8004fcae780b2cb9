"""Time-stepping schemes, which see a problem only as a `System`."""
