"""The processes that `marginald serve` runs beside the API."""
