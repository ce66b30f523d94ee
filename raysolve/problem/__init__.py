"""The mathematics of the penalties: values, proximal steps, duals and faces."""
