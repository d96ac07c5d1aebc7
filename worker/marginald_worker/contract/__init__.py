"""Requests, batches, replies and results, and how they are read."""
