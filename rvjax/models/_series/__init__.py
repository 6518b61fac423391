"""What state-space models and SDEs share: times, observations, and draws of what is hidden."""
