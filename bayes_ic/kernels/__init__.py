"""Likelihoods, derivatives and solvers on arrays."""
