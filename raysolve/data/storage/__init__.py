"""Bytes from anywhere: local or remote, compressed or not, in any text encoding."""
