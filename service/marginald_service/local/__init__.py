"""The local service: one for each user, started by the first client and stopped when idle."""
