"""Where there is no plain gap: how near the optimum is, or that there are many, or none."""
