"""Working with UFL forms: rewriting them, splitting them and assembling them on chosen cells."""
