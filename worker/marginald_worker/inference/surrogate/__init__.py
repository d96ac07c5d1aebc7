"""Step 3: a regression of the log density on all points so far, which is free to evaluate."""
