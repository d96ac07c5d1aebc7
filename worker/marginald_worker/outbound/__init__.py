"""The one guarded HTTP client, through which callbacks and webhooks are reached."""
