"""Step 1: find the modes, by climbs from many starts."""
