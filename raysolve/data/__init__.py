"""Readers and encoders: from files and frames to matrices. Private."""
