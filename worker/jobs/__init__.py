"""A job's request, state and result, and how it is stored, queued and run."""
