"""Compiled loops: arrays and scalars in, no Ray and no I/O. Private."""
