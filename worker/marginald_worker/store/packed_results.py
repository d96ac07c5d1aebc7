"""The stored form of a result's bulk: a hash of matrices, each packed as an entry is."""

from typing import Literal

import numpy as np

from marginald_worker.inference.estimate import Estimate, Table
from marginald_worker.store.entries import pack_matrix, unpack_matrix

DRAWS = "draws"
SUMMARY = "summary"
"""Only an interim answer holds its summary, so that one read gives it whole."""

DrawKind = Literal["fitted", "predictive", "log_likelihood"]


def table_field(name: str) -> str:
    return f"table:{name}"


def series_field(kind: DrawKind | Literal["bands"], name: str) -> str:
    return f"{kind}:{name}"


def pack_result(found: Estimate) -> dict[str, bytes]:
    fields = {DRAWS: pack_matrix(found.draws.values)}
    for each in found.predictions:
        fields[series_field("fitted", each.name)] = pack_matrix(each.fitted_draws)
        fields[series_field("predictive", each.name)] = pack_matrix(each.predictive_draws)
        fields[series_field("log_likelihood", each.name)] = pack_matrix(each.log_likelihood)
    return fields | pack_tables(found)


def pack_tables(found: Estimate) -> dict[str, bytes]:
    fields = {}
    for marginal in (*found.marginals, *found.derived, *found.latents):
        table = marginal.table
        matrix = np.asarray_chkfinite([table.x, table.density, table.cdf])  # JSON has no NaN
        fields[table_field(marginal.name)] = pack_matrix(matrix)
    for each in found.predictions:
        bands = np.vstack([each.fitted, each.predictive, each.residuals])
        fields[series_field("bands", each.name)] = pack_matrix(bands)
    return fields


def unpack_table(packed: bytes) -> Table:
    return Table(*unpack_matrix(packed))
