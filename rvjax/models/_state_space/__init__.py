"""State-space and hidden Markov models."""
