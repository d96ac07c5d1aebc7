"""Whether a function is the model that gave a job's stored values.

`spread` chooses the points, `reference` holds the stored values there, and `comparison` asks the
function and judges its answers. The API's `check` routes and the workers both use these.
`earlier` does the like for a request's `earlier_evaluations`, which a file may have rounded.
"""

MOST_NUMBERS = 2**24
"""Choosing among more stored numbers than this would take seconds, so the newest runs must do."""
