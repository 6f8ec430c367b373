"""The Laplace approximation for latent Gaussian models."""
