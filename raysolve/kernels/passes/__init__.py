"""Passes over a range of rows, in order."""
