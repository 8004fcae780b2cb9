"""Rewriting and splitting UFL forms; tabulating or assembling them on chosen cells."""
