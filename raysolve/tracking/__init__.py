"""Epoch records, the places that they are written to, and charts."""
