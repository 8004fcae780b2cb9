"""The error measure, the check, and the remedies."""
