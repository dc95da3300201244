"""Fits, posteriors and their predictions, for every family."""
