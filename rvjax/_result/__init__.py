"""From draws, scores and a control to an `Estimate`."""
