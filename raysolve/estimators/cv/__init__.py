"""Estimators that choose their penalty by cross-validation, and what they share."""
