"""A callback in Python: uvicorn callback:app --port 8100

The posterior is that of the mean and sd of Newcomb's first ten timings of light (Stigler 1977),
under a prior that is flat in mu and in log sigma.
"""

import numpy as np
from fastapi import FastAPI
from pydantic import BaseModel

TIMES = np.array([28, 26, 33, 24, 34, -44, 27, 16, 40, -2])

app = FastAPI()


class Batch(BaseModel):
    points: list[list[float]]


@app.post("/log-density")
def log_density(batch: Batch) -> dict[str, list[float | str]]:
    mu, sigma = np.array(batch.points).T
    squares = ((TIMES - mu[:, None]) ** 2).sum(axis=1)
    values = -(len(TIMES) + 1) * np.log(sigma) - squares / (2 * sigma**2)
    # JSON has no infinity, so it travels as text.
    return {"log_density": [value if np.isfinite(value) else str(value) for value in values]}
