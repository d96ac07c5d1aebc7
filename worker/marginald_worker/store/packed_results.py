"""The stored form of a result's bulk: a hash of matrices, each packed as an entry is."""

import numpy as np

from marginald_worker.inference.estimate import Estimate, Table
from marginald_worker.store.entries import pack_matrix, unpack_matrix

DRAWS = "draws"
SUMMARY = "summary"
"""Only an interim answer holds its summary, so that one read gives it whole."""


def table_field(name: str) -> str:
    return f"table:{name}"


def pack_result(found: Estimate) -> dict[str, bytes]:
    return {DRAWS: pack_matrix(found.draws.values)} | pack_tables(found)


def pack_tables(found: Estimate) -> dict[str, bytes]:
    fields = {}
    for marginal in (*found.marginals, *found.derived, *found.latents):
        table = marginal.table
        matrix = np.asarray_chkfinite([table.x, table.density, table.cdf])  # JSON has no NaN
        fields[table_field(marginal.name)] = pack_matrix(matrix)
    return fields


def unpack_table(packed: bytes) -> Table:
    return Table(*unpack_matrix(packed))
