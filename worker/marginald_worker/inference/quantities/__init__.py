"""Step 5: marginals of derived quantities and latents, from any weighted sample."""
