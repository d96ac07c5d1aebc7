"""Rerun the comparisons of Joshi, Brown and Joe, and draw their figures."""

import argparse
from collections.abc import Iterator
from functools import cache
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.common import IMAGES, print_table
from benchmarks.posteriors.exact_marginals import exact_marginals
from marginald_worker.inference.box.box_options import Anova
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.posterior.priors import GammaPrior
from marginald_worker.inference.problem import Array
from marginald_worker.models.paper_examples import GAMMA_PRIORS
from marginald_worker.models.registry import Registry
from tests.support.problems import adapt, over_box

_ADAPTIVE_SEEDS = 3
_GRID = {"point_set": "grid", "nodes": 5, "fit": "spline"}
_WEIGHTED = Anova(tuple(GammaPrior(shape=p.shape, rate=p.rate) for p in GAMMA_PRIORS[:10]))
_SHAPES = {"multimodal-4d": (1024, 4096), "beta-4d": (512, 1024)}
_CONVERGENCE = {
    "exponential-2d": range(8, 15, 2),
    "gamma-10d": range(13, 20, 2),
    "gamma-12d": range(13, 20, 2),
}

Options = dict[str, Any] | None
"""Those of the box method; None for the adaptive one."""


@cache
def _boxes(model: str) -> list[tuple[float, float]]:
    """The paper takes the support as known. Ours holds the central 99% of each marginal."""
    return [tuple(truth.icdf([0.005, 0.995])) for truth in exact_marginals(model)]


def _solve(model: str, options: Options, seed: int) -> Estimate:
    log_density = Registry.load().bind(model, None).log_density

    def function(*columns: Array) -> Array:
        return log_density(np.transpose(columns))

    if options is None:
        return adapt(function, _boxes(model), seed)
    return over_box(function, _boxes(model), seed, support="bounds", **options)


def _score(model: str, options: Options, seed: int) -> tuple[int, float]:
    """The evaluations, and the mean Hellinger distance of the marginals."""
    estimate, distances = _solve(model, options, seed), []
    for marginal, truth, box in zip(
        estimate.marginals, exact_marginals(model), _boxes(model), strict=True
    ):
        x = np.linspace(*box, 2001)
        found, true = np.interp(x, marginal.table.x, marginal.table.density), truth.pdf(x)
        distances.append(np.linalg.norm(np.sqrt(found / found.sum()) - np.sqrt(true / true.sum())))
    return estimate.evaluations, float(np.mean(distances) / np.sqrt(2))


def _comparisons() -> Iterator[tuple[str, str, Options]]:
    for model, sizes in _SHAPES.items():
        yield model, "grid, 5 nodes", _GRID
        yield model, "grid, 8 nodes", _GRID | {"nodes": 8}
        yield from ((model, "Korobov", {"points": size}) for size in sizes)
        yield model, "adaptive", None
    for model, powers in _CONVERGENCE.items():
        yield from ((model, "Korobov", {"points": 2**power}) for power in powers)
        yield model, "adaptive", None
    for power in (16, 17):
        yield "gamma-10d", "Korobov, f-ANOVA weights", {"points": 2**power, "weights": _WEIGHTED}
        yield "gamma-10d", "Korobov, all weights 1", {"points": 2**power, "weights": (1.0,) * 10}
    yield "gamma-10d", "Korobov", {"points": 2**16}


def _draw_shapes(folder: Path) -> None:
    figure, rows = plt.subplots(2, 4, figsize=(11, 4.4), layout="constrained")
    for panels, (model, sizes) in zip(rows, _SHAPES.items(), strict=True):
        for panel, truth, box in zip(panels, exact_marginals(model), _boxes(model), strict=True):
            x = np.linspace(*box, 300)
            panel.fill_between(x, truth.pdf(x) / 0.99, color="0.88", label="true")
            panel.set_yticks([])
        for label, options in (
            ("grid", _GRID),
            ("Korobov", {"points": sizes[1]}),
            ("adaptive", None),
        ):
            for panel, marginal in zip(panels, _solve(model, options, 0).marginals, strict=True):
                panel.plot(marginal.table.x, marginal.table.density, label=label, linewidth=1.2)
        panels[0].set_ylabel(model)
    figure.legend(
        *rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(folder / "paper-shapes.png", dpi=90)


def _draw_convergence(scores: list[tuple[str, str, Array]], folder: Path) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
    labels = sorted({label for model, label, _ in scores if model in _CONVERGENCE})
    for panel, model in zip(panels, _CONVERGENCE, strict=True):
        for label in dict.fromkeys(label for each, label, _ in scores if each == model):
            means = sorted(
                tuple(runs.mean(axis=0)) for *key, runs in scores if key == [model, label]
            )
            panel.loglog(*np.transpose(means), "o-", label=label, color=f"C{labels.index(label)}")
        panel.set(title=model, xlabel="evaluations")
    panels[0].set_ylabel("mean Hellinger distance")
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(folder / "paper-convergence.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="2 or more")
    parser.add_argument("--most-points", type=int, default=2**19, help="leave out larger lattices")
    parser.add_argument("--images", type=Path, default=IMAGES, help="the folder for the figures")
    flags = parser.parse_args()
    scores = []
    with Pool() as pool:
        for model, label, options in _comparisons():
            if (options or {}).get("points", 0) <= flags.most_points:
                seeds = range(flags.seeds if options else min(flags.seeds, _ADAPTIVE_SEEDS))
                runs = pool.starmap(_score, [(model, options, seed) for seed in seeds])
                scores.append((model, label, np.array(runs)))
    scores.sort(key=lambda score: (score[0], score[1], score[2][0, 0]))
    print_table(
        ["example", "points", "evaluations", "mean Hellinger distance", "its sd over seeds"],
        (
            [
                m,
                label,
                f"{r[:, 0].mean():,.0f}",
                f"{r[:, 1].mean():.4f}",
                f"{r[:, 1].std(ddof=1):.4f}",
            ]
            for m, label, r in scores
        ),
    )
    _draw_shapes(flags.images)
    _draw_convergence(scores, flags.images)


if __name__ == "__main__":
    main()
