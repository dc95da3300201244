"""Proportional odds: logit F(t | x) = alpha(t) + x'beta, with alpha unspecified."""
