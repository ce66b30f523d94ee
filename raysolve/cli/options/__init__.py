"""From flags and configs to the values of options."""
