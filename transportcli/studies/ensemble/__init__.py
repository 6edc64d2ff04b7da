"""Uncertainty analysis: a case is run for many samples of its uncertain parameters."""
