"""A triangular map from a posterior to a standard normal, fitted to the model's gradients."""
