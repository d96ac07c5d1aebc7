"""Claim a job, run it, keep its journal, and report its end."""
