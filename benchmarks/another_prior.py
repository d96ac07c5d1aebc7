"""What `refine` costs when one weak prior is made twice as wide, beside a new job."""

import argparse
import tempfile
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np

from benchmarks.common import print_table
from benchmarks.posteriors import TEXTBOOK
from benchmarks.posteriors.posterior import Posterior
from marginald_worker.inference.problem import Array
from tests.support.callback import Callback
from tests.support.service import Service

Json = dict[str, Any]
_MOST_PARAMETERS = 10


def _first_declarable(posterior: Posterior) -> tuple[int, Json] | None:
    """The first parameter whose prior is a normal or a lognormal, and that prior."""
    for block in posterior.blocks:
        if block.prior.declared:
            return posterior.names.index(block.names.split()[0]), block.prior.declared
    return None


def _refined_and_new(
    service: Service, posterior: Posterior, index: int, prior: Json, seed: int
) -> tuple[int, Json, Json]:
    """What the refinement paid for, its result, and a new job's."""

    def without_that_prior(points: Array) -> Array:
        return np.asarray(posterior.log_density(points) - posterior.log_priors(points)[:, index])

    wider = prior | {key: 2 * prior[key] for key in ("sd", "sdlog") if key in prior}
    with Callback(without_that_prior) as callback:

        def request(declared: Json) -> Json:
            parameters = posterior.parameters
            parameters[index]["prior"] = declared
            return callback.request(seed, parameters=parameters)

        service.result(first := service.submit(request(prior)))
        before = callback.evaluations
        change = {"name": posterior.names[index], "prior": wider}
        refined = service.result(service.refine(first, parameters=[change]))
        return callback.evaluations - before, refined, service.solve(request(wider))


def _gap(one: Json, other: Json) -> float:
    pairs = zip(one["marginals"], other["marginals"], strict=True)
    return max(np.abs(np.interp(a["x"], b["x"], b["cdf"]) - a["cdf"]).max() for a, b in pairs)


def _rows(service: Service, seed: int) -> Iterator[list[object]]:
    ratios = []
    for name, posterior in TEXTBOOK.items():
        if posterior.dimension > _MOST_PARAMETERS or not (found := _first_declarable(posterior)):
            continue
        paid, refined, new = _refined_and_new(service, posterior, *found, seed)
        ratios.append(paid / new["evaluations"])
        costs = f"{paid:,}", f"{new['evaluations']:,}", f"{ratios[-1]:.2f}"
        yield [name, *costs, "yes" if refined["converged"] else "no", f"{_gap(refined, new):.4f}"]
    yield ["median", "", "", f"{median(ratios):.2f}", "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    seed = parser.parse_args().seed
    header = ["posterior", "refine", "new job", "ratio", "converged", "gap between their CDFs"]
    with tempfile.TemporaryDirectory() as folder, Service(folder) as service:
        print_table(header, _rows(service, seed))


if __name__ == "__main__":
    main()
