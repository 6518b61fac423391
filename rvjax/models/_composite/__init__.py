"""Models whose likelihood is a product of those of other models."""
