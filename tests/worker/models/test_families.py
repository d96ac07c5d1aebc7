"""The models that take a user's table, against answers worked out apart from them."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from marginald_worker.evaluators.in_process import InProcessSource
from marginald_worker.models.model import DataError
from marginald_worker.models.registry import Registry
from tests.support.problems import adapt, cdf_error

REGISTRY = Registry.load()
X = np.linspace(-1, 2, 14)
Y = 1 + 2 * X + np.sin(7 * X)
FLAT = {"family": "uniform"}


def solve(model, data, **options):
    bound = REGISTRY.bind(model, data)
    source = InProcessSource(bound)

    def evaluate(*columns):
        parts = []
        source.evaluate(np.transpose(columns), lambda _, values: parts.append(values), lambda: None)
        return type(parts[0]).join(parts)

    bounds = [(p.get("lower", -np.inf), p.get("upper", np.inf)) for p in bound.parameters]
    return adapt(
        evaluate, bounds, initial=[p.get("initial", np.nan) for p in bound.parameters], **options
    )


def test_normal_regression_with_flat_priors_gives_student_t():
    priors = {"intercept": FLAT, "x": FLAT, "sigma": FLAT}
    estimate = solve("glm", {"table": {"x": X.tolist(), "y": Y.tolist()}, "priors": priors})
    design, freedom = np.column_stack([X**0, X]), len(X) - 3
    fitted, (squares,), *_ = np.linalg.lstsq(design, Y)
    scales = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / freedom)
    cdfs = [stats.t(freedom, *pair).cdf for pair in zip(fitted, scales, strict=True)]
    assert (
        cdf_error(estimate.marginals, [*cdfs, lambda s: stats.chi2.sf(squares / s**2, freedom)])
        < 0.01
    )


def test_a_logistic_intercept_gives_a_beta():
    table = [{"y": 3, "n": 10}, {"y": 4, "n": 12}]
    data = {"family": "logistic", "trials": "n", "table": table, "priors": {"intercept": FLAT}}
    estimate = solve("glm", data)
    assert cdf_error(estimate.marginals, [lambda x: stats.beta.cdf(special.expit(x), 7, 15)]) < 0.01
    assert estimate.log_evidence == pytest.approx(np.log(120 * 495 * special.beta(7, 15)), abs=0.01)


def test_poisson_groups_with_exposure_give_a_gamma_and_a_ratio_of_two():
    table = {"y": [4, 6, 9], "group": ["a", "a", "b"], "log_time": np.log([1, 3, 2]).tolist()}
    data = {"family": "poisson", "offset": "log_time", "factors": "group", "table": table}
    estimate = solve("glm", data | {"priors": {"intercept": FLAT, "group[b]": FLAT}})
    cdfs = [
        lambda x: stats.gamma.cdf(4 * np.exp(x), 10),
        lambda x: stats.betaprime.cdf(np.exp(x) / 2, 9, 10),
    ]
    assert cdf_error(estimate.marginals, cdfs) < 0.01


def test_a_gaussian_process_matches_a_grid():
    narrow = {"family": "lognormal", "sdlog": 1e-4}
    data = {"table": {"x": X.tolist(), "y": Y.tolist()}, "kernel": "squared_exponential"}
    data |= {"predict": [{"x": 0.4}], "priors": {"amplitude": narrow, "length[x]": narrow}}
    estimate = solve("gaussian-process", data, tolerance=0.02)

    kernel, cross = np.exp(-(np.subtract.outer(X, X) ** 2) / 2), np.exp(-((X - 0.4) ** 2) / 2)
    noises, rows = stats.lognorm.ppf((np.arange(600) + 0.5) / 600, 1, scale=Y.std() / 3), []
    for noise in noises:
        covariance = kernel + noise**2 * np.eye(len(X))
        gain = np.linalg.solve(covariance, cross)
        weight = stats.multivariate_normal.pdf(Y - Y.mean(), cov=covariance)
        rows.append((weight, Y.mean() + gain @ (Y - Y.mean()), np.sqrt(1 - gain @ cross)))
    weights, means, sds = np.transpose(rows)
    assert estimate.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.02)
    weights /= weights.sum()
    noise_cdf = lambda x: np.interp(x, noises, weights.cumsum() - weights / 2)  # noqa: E731
    assert cdf_error(estimate.marginals, [None, noise_cdf, None]) < 0.01
    assert (
        cdf_error(estimate.latents, [lambda x: stats.norm.cdf(x[:, None], means, sds) @ weights])
        < 0.01
    )


@pytest.mark.parametrize(
    "prior",
    [
        {"family": "normal", "mean": 1, "sd": 2},
        {"family": "student_t", "df": 4, "location": -1, "scale": 2},
        {"family": "cauchy", "scale": 2},
        {"family": "lognormal", "meanlog": 1, "sdlog": 0.5},
        {"family": "exponential", "rate": 3},
        {"family": "gamma", "shape": 3, "rate": 2},
        {"family": "inverse_gamma", "shape": 3, "scale": 2},
        {"family": "beta", "shape1": 2, "shape2": 3},
    ],
    ids=lambda prior: prior["family"],
)
def test_a_prior_of_a_positive_parameter_integrates_to_one(prior):
    def bind(tau):
        return REGISTRY.bind(
            "meta-analysis", {"table": {"effect": 1, "se": 1}, "priors": {"tau": tau}}
        )

    def density(tau):
        point = np.array([[0.0, tau]])
        return np.exp(
            model.log_density(point)["log_density"] - flat.log_density(point)["log_density"]
        )[0]

    model, flat = bind(prior), bind(FLAT)
    assert integrate.quad(density, 0, model.parameters[1].get("upper", np.inf))[0] == pytest.approx(
        1
    )


def test_columns_and_records_are_one_table():
    point = np.array([[0.1, 0.2, 1.3]])
    columns = REGISTRY.bind("glm", {"x": [1, 2, 4], "y": [0, 1, 1]})
    records = [{"x": ["1"], "y": False, "_row": "a"}, {"x": 2.0, "y": True}, {"y": 1, "x": " 4 "}]
    assert REGISTRY.bind("glm", records).log_density(point) == columns.log_density(point)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        ("glm", {"x": [1, 2], "y": [1, "NA"]}, "Column 'y', row 2: The value is missing"),
        ("glm", [{"x": 1, "y": 1}, {"y": 2}], "Column 'x', row 2: The value is missing"),
        ("glm", {"x": [1, 2, 3], "y": [1, 2]}, "Column 'y', row 3: The column ends here"),
        ("glm", {"x": [1, "1,5"], "y": [1, 2]}, "Column 'x', row 2: Expected a number"),
        (
            "glm",
            {"family": "poisson", "table": {"y": [1, -2]}},
            "Column 'y', row 2: Expected a count",
        ),
        (
            "glm",
            {"family": "logistic", "table": {"y": [2, 1]}},
            "Column 'y', row 1: Expected 0 or 1",
        ),
        ("glm", {"family": "poison", "table": {"y": [1]}}, "Did you mean 'poisson'"),
        ("glm", {"Y": [1, 2]}, "no column 'y'. Did you mean 'Y'"),
        ("glm", {"y": [1, 2], "sigma": [1, 2]}, "Two parameters would be named 'sigma'"),
        ("glm", {"table": {"y": [1]}, "priors": {"sigm": FLAT}}, "Did you mean 'sigma'"),
        (
            "meta-analysis",
            {"effect": [1, 2], "se": [1, 0]},
            "Column 'se', row 2: Expected a standard",
        ),
        ("meta-analysis", {"effect": [1, 2], "se": [1, 1], "study": ["a", "a"]}, "'study', row 2"),
        (
            "gaussian-process",
            {"table": {"x": [1], "y": [1]}, "predict": {"t": [1]}},
            "no column 'x'",
        ),
        ("gaussian-process", {"x": [0] * 1001, "y": [0] * 1001}, "1 to 1,000 rows"),
    ],
)
def test_bad_data_names_its_column_and_row(model, data, words):
    with pytest.raises(DataError, match=words):
        REGISTRY.bind(model, data)
