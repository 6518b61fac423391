"""The entry points, and the host loops that drive the samplers and the scores."""
