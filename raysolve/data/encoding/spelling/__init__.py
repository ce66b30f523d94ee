"""The spellings of numbers and dates that are one category, beyond those of `formats.categories`.

Models that use these rules hold their results and hashes, so the rules can never change.
"""
