"""The posterior: priors, noise models, transforms, and the table of what has been paid for."""
