"""Jobs, their evaluation and the numerics. Not a public Python API."""
