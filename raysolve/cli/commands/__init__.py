"""The commands, and what they share: their data, arguments and output files."""
