"""State-space and hidden Markov models, and their routes to a score."""
