"""Epoch records, and the places that they are written to."""
