"""Drawing tidy tables. Nothing here computes a statistic."""
