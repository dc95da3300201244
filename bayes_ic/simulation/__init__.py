"""Simulated studies: event times from a known model, seen through a pattern of visits."""

from bayes_ic.simulation.study import simulate

__all__ = ["simulate"]
