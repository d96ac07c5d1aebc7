"""PEtab's formulas as SymPy expressions, which are compiled to NumPy to be evaluated."""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from marginald_client.cases.rows import Row
from marginald_client.programs.numbers import read_number

Formula = Any
"""A SymPy expression."""
Compiled = Callable[[Mapping[str, Any]], Any]


def symbol(name: str) -> Formula:
    return sympy.Symbol(name, real=True)


def number(value: float) -> Formula:
    """Whole numbers and halves are exact, so that `1.0 * a` is `a`, and `a^0.5` a root."""
    is_half = (2.0 * value).is_integer() and abs(value) < 2**53
    return sympy.Rational(value) if is_half else sympy.Float(value, 17)


def names_in(formula: Formula) -> set[str]:
    return {each.name for each in formula.free_symbols}


def substitute(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    return formula.xreplace({symbol(name): values[name] for name in names_in(formula) & {*values}})


def parse(text: str, row: Row) -> Formula:
    """The formula `text`, from a cell of `row`."""
    if (value := read_number(text)) is not None:
        return number(value)
    try:
        return _parse(text)
    except (ValueError, TypeError, AssertionError, RecursionError) as error:
        raise row.error(f"has {text!r:.80}, which is no formula of PEtab's. {error}") from None


def check_known(formula: Formula, known: Collection[str], row: Row) -> None:
    if unknown := sorted(name for name in names_in(formula) if name not in known):
        raise row.error(
            f"uses {unknown[0]}, which has no value. Add it to the parameter table or the model."
        )


def compile_formula(formula: Formula) -> Compiled:
    """A function of numbers or arrays by name. What is undefined, such as log(-1), is NaN."""
    names = sorted(names_in(formula))
    if not names:
        value = float(formula) if formula.is_extended_real else np.nan
        return lambda _: value
    if formula.is_Symbol:
        return lambda values: values[names[0]]
    function = sympy.lambdify(list(map(symbol, names)), formula, "numpy", dummify=True)
    return lambda values: function(*(np.asarray(values[name]) for name in names))


@lru_cache(maxsize=4096)
def _parse(text: str) -> Formula:
    from petab.v1.math import sympify_petab  # takes seconds to load, and workers do not need it

    formula = sympify_petab(text.replace("**", "^"))
    return formula.xreplace({each: number(float(each)) for each in formula.atoms(sympy.Float)})
