"""Marginals of derived quantities and latents, from any weighted sample."""
