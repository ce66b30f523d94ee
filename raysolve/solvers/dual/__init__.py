"""Dual coordinate ascent, with its moving centre and its gap."""
