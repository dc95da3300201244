"""Accelerated failure time: log T = x'beta + error, with the error's law unspecified."""
