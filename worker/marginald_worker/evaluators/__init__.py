"""Get values from a callback, a UM-Bridge server or a registered model."""
