"""Who holds rows and computes on them, and the objective summed over them all."""
