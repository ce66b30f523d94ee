"""The public functions: they check arguments, pick an executor and return results."""
