"""Warnings of what is probably a slip in a table. Each function gives whole messages."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from marginald_worker.contract.tolerant import quoted
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.models.cells import STANDS_FOR_MISSING

_MOST_WARNINGS = 10
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?id|(row|obs|record)([\W_]?(id|no|number|names?))?|unnamed: 0)|.*[a-z]I[Dd]"
)
# Names that programs give to row numbers, and people to real predictors.
_PERHAPS_ROW_NUMBERS = ("X", "...1", "Column1", "index", "no", "No", "#")
# Spaces, characters of no width, Latin accents, and punctuation after a word.
_EASILY_MISSED = re.compile(r"[\s\xad\u200b-\u200f\u2060\ufeff\u0300-\u036f]|(?<=\w)[.,;:]\s*$")
# A column is collinear if the others leave less than this share of its variance.
_UNEXPLAINED = 1e-10
_NEWTON_STEPS = 15
# The search for separation by several columns is made up to this many rows times columns squared.
_MOST_NEWTON_WORK = 10**8


def first_few(warnings: Iterable[str]) -> tuple[str, ...]:
    """The first distinct warnings, and a count of the rest."""
    found = list(dict.fromkeys(warnings))
    if len(found) <= _MOST_WARNINGS:
        return tuple(found)
    more = f"The table has {len(found) - _MOST_WARNINGS:,} more probable slips."
    return (*found[:_MOST_WARNINGS], more)


def in_levels(name: str, levels: Sequence[str]) -> Iterator[str]:
    """Warn of levels that are spelt nearly alike, or that look like missing values."""
    seen: dict[str, str] = {}
    for level in levels:
        folded = _EASILY_MISSED.sub("", unicodedata.normalize("NFKD", level).casefold())
        if (twin := seen.setdefault(folded, level)) != level:
            yield (
                f"In the column {quoted(name)}, {quoted(twin)} and {quoted(level)} differ only in "
                "case, spacing, accents or final punctuation, and were kept apart. If they are "
                "one, spell them alike."
            )
        bare = "".join(level.lower().split())
        if bare in STANDS_FOR_MISSING and not (bare == "-" and "+" in levels):
            yield (
                f"In the column {quoted(name)}, {quoted(level)} was taken as a label like any "
                "other. If it marks a missing value, fill it in or drop those rows."
            )


def as_identifier(name: str, column: Array | Sequence[str], chosen_in: str) -> Iterator[str]:
    """Warn if a column seems to name the rows. `chosen_in` is the field that could omit it."""
    if isinstance(column, np.ndarray):
        counts_rows = name in _PERHAPS_ROW_NUMBERS and (np.diff(column) == 1).all()
        suspect = bool(counts_rows or _IDENTIFIER.fullmatch(name))
    else:
        suspect = len(set(column)) == len(column) > 2
    if suspect:
        yield (
            f"The column {quoted(name)} seems to identify the rows, and was used to predict the "
            f"response. To leave it out, list the columns to use in `{chosen_in}`."
        )


def in_quotes(name: str, as_factor: bool) -> str:
    taken = "categories" if as_factor else "numbers"
    return (
        f"The column {quoted(name)} has numbers written as text, which is how R sends a factor. "
        f"They were taken as {taken}. To say which they are, list it in `factors` or `numeric`."
    )


def constant(name: str) -> str:
    return (
        f"The column {quoted(name)} is the same in every row, so the data cannot show its effect. "
        "Leave it out, or check that the table is whole."
    )


def collinear(names: Sequence[str], design: Array, intercept: bool) -> Iterator[str]:
    """Warn of constant and collinear columns. `design` is (k, rows), without the intercept."""
    varies = np.ptp(design, axis=1) > 0 if intercept else np.abs(design).max(axis=1) > 0
    yield from (constant(name) for name, ok in zip(names, varies, strict=True) if not ok)
    scaled = _standardised(design, intercept)
    gram, kept = scaled @ scaled.T / design.shape[1], list[int]()
    for k in np.flatnonzero(varies).tolist():
        weights = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, k])
        if gram[k, k] - weights @ gram[kept, k] > _UNEXPLAINED:
            kept.append(k)
            continue
        others = [names[j] for j, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4]
        yield (
            f"{quoted(names[k])} is collinear with {_listed(others)}, so only the priors tell "
            "their coefficients apart. Leave one of them out."
        )


def separated(
    names: Sequence[str], design: Array, intercept: bool, y: Array, trials: Array | None
) -> Iterator[str]:
    """Warn if the likelihood rises for ever in some direction (Albert and Anderson 1984).

    `design` is (k, rows), without the intercept. `trials` is None for Poisson counts.
    """
    used = np.ones(len(y), dtype=bool) if trials is None else trials > 0
    design, y, trials = design[:, used], y[used], None if trials is None else trials[used]
    some, not_all = y > 0, np.ones(len(y), dtype=bool) if trials is None else y < trials
    if not (some.any() and not_all.any()):
        yield (
            "The response is at the same extreme in every row, so the priors decide how far the "
            "coefficients go. Check that `response` names the right column."
        )
        return
    culprits = [
        name
        for name, column in zip(names, design, strict=True)
        if _splits(column, some, not_all, intercept) or _splits(-column, some, not_all, intercept)
    ]
    if not culprits and 0 < len(y) * len(names) ** 2 <= _MOST_NEWTON_WORK:
        scaled = np.vstack([_standardised(design, intercept), np.ones((int(intercept), len(y)))])
        step = _last_newton_step(scaled, y, trials)
        change = step @ scaled
        slack = 1e-4 * np.abs(change).max()
        if slack > 1e-5 and change[some].min() > -slack and change[not_all].max() < slack:
            culprits = [name for name, move in zip(names, step, strict=False) if abs(move) > slack]
    if culprits:
        yield (
            f"The response is separated by {_listed(culprits)}: some rows are predicted "
            "perfectly, so the priors decide how large the coefficients are. State priors that "
            "you believe, or merge rare levels."
        )


def _splits(column: Array, some: Mask, not_all: Mask, intercept: bool) -> bool:
    below, above = column[not_all].max(), column[some].min()
    return bool(np.ptp(column) > 0 and (below <= above if intercept else below <= 0 <= above))


def _last_newton_step(design: Array, y: Array, trials: Array | None) -> Array:
    """The last Newton step towards the greatest likelihood, which vanishes unless there is none."""
    mean = y + 0.5 if trials is None else (y + 0.5) / (trials + 1)
    start = np.log(mean if trials is None else mean / (1 - mean))
    coefficients = step = np.linalg.lstsq(design.T, start)[0]
    for _ in range(_NEWTON_STEPS):
        mean = variance = np.exp((coefficients @ design).clip(-200, 200))
        if trials is not None:
            mean, variance = trials * mean / (1 + mean), trials * mean / (1 + mean) ** 2
        step = np.linalg.lstsq(design * variance @ design.T, design @ (y - mean))[0]
        coefficients = coefficients + step
        if np.abs(step).max() < 1e-6:
            break
    return np.asarray(step)


def _standardised(design: Array, centred: bool) -> Array:
    moved = design - design.mean(axis=1, keepdims=True) * centred
    size = np.sqrt((moved**2).mean(axis=1, keepdims=True))
    return np.asarray(moved / np.where(size > 0, size, 1))


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(map(quoted, names[:5])) + more
