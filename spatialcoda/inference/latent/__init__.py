"""The latent values given theta."""
