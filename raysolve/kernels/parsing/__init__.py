"""Passes over text and over the columns of a table."""
