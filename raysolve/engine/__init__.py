"""The one epoch loop, which in-process and Ray fits both run. Private."""
