"""Step 1 of both methods: find the modes, and the scale of the posterior at each."""
