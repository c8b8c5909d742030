"""Several queries as one, so that they share a call."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .interface import Answer, EntrywiseQuery, Query


def kind(query: Query) -> tuple[str, bool, bool, int | None]:
    """Queries of one kind can be merged."""
    entrywise = query.gradient and isinstance(query, EntrywiseQuery)
    sums = None if query.weights is None else query.weights.shape[1]
    return query.fidelity, query.gradient, entrywise, sums


def merged(queries: Sequence[Query]) -> Query:
    """All are of one `kind`."""
    if len(queries) == 1:
        return queries[0]
    weights = [query.weights for query in queries if query.weights is not None]
    return replace(
        queries[0],
        points=torch.cat([query.points for query in queries]),
        count=[count for query in queries for count in query.counts.tolist()],
        start=[start for query in queries for start in query.starts.tolist()],
        weights=torch.cat(weights) if weights else None,
    )


def split(answer: Tensor | Answer, queries: Sequence[Query]) -> Sequence[Tensor | Answer]:
    """The answer to merged `queries`, as one for each."""
    rows = [int(query.counts.sum()) for query in queries]
    if isinstance(answer, Tensor):
        return torch.split(answer, rows)
    points = [len(query.points) for query in queries]
    return list(map(Answer, *map(torch.split, answer, (rows, points, points))))
