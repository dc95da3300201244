"""Functions of results: comparisons, tests, residuals and predictive checks."""
