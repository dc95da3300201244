"""Optimisers, resampling and samplers that know no family."""
