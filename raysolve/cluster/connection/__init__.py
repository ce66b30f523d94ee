"""Reaching a Ray: joining one, or starting a private one."""
