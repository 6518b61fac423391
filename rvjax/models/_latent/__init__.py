"""Models whose likelihood is an integral over latent variables."""
