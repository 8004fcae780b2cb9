"""Fitting the projected system to one problem: lifts, source corrections and sampling rules."""
