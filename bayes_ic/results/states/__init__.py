"""Results of models with several events: the chances of states, and rates by transition."""
