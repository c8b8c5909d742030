"""A problem's variables and outputs as columns of a table, with the values that the user knows."""

import math
from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from .. import checks
from ..definition.parameters import Choice, Index, Parameter, Range
from ..definition.problem import Problem
from ..definition.space import kinds
from ..files.delimited import as_text_cell, column_name
from ..files.numerals import ROUNDING
from ..files.tables import Cell, Sheet


def output_names(problem: Problem) -> list[str]:
    """The columns of the objective and of each constraint, or of each output of `combine`."""
    return problem._criterion.names


def gradient_names(problem: Problem) -> list[str]:
    """The columns of the objective's gradient, and then of each constraint's."""
    variables = problem.names if problem.space else range(problem.dim)
    outputs = ["", *(f"{name} " for name in output_names(problem)[1:])]
    return [f"{output}gradient[{name}]" for output in outputs for name in variables]


def read_outputs(sheet: Sheet, problem: Problem) -> Tensor:
    """`[p]`, or `[p, width]` for several numbers. A row with any failure is NaN throughout."""
    columns = [sheet.numbers(name) for name in output_names(problem)]
    values = torch.tensor(columns, dtype=torch.float64).T
    values = values.where(values.isfinite().all(dim=1, keepdim=True), math.nan)
    return values.squeeze(1)


def named_variables(problem: Problem, others: list[str]) -> dict[str, Parameter]:
    """The columns that hold the values of `problem.params`, in a table with those `others`."""
    if problem.space is None:
        return numbered_variables(problem)
    names = [column_name(name, others) for name in problem.names]
    return dict(zip(names, kinds(problem.space), strict=True))


def numbered_variables(problem: Problem) -> dict[str, Parameter]:
    """The columns that hold `x` as a simulator is given it."""
    whole = [False] * problem.dim if problem.integer is None else problem.integer.tolist()
    # `x` holds a log-scaled whole number as it is, and only those above 0 have a logarithm.
    logs = [kind.log for kind in kinds(problem.space)] if problem.space else [False] * problem.dim
    return {
        f"x[{i}]": Range(-math.inf, math.inf, log and each, each)
        for i, (log, each) in enumerate(zip(logs, whole, strict=True))
    }


def read_points(sheet: Sheet, variables: dict[str, Parameter]) -> Tensor:
    """Each row's `x`, `[p, d]`, which may lie outside the ranges."""
    columns = [sheet.convert(name, reader(sheet, kind)) for name, kind in variables.items()]
    return torch.tensor(columns, dtype=torch.float64).T


def shown(kind: Parameter, held: float) -> object:
    """What a table has for the number `held` in `x`: a choice's label, or the value."""
    if isinstance(kind, Index):
        return kind.choice.labels[int(held)]
    return kind.decode(torch.tensor(held, dtype=torch.float64))


def reader(sheet: Sheet, kind: Parameter) -> Callable[[Cell], float]:
    """Gives the number in `x` for a cell of the `sheet`."""
    if isinstance(kind, Index):
        return lambda cell: _index(sheet, kind.choice, cell)
    return lambda cell: _held(kind, sheet.number(cell))


def _held(kind: Range, number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("is not a finite number; fill it in, or remove the row")
    if kind.log and number <= 0:
        raise ValueError("must be above 0 on a log scale; give the value itself, not its logarithm")
    if kind.whole and abs(number - round(number)) > ROUNDING:
        raise ValueError(
            "is not a whole number; give the one that was simulated, or remove the row"
        )
    return kind.held(round(number) if kind.whole else number)


def _index(sheet: Sheet, choice: Choice, cell: Cell) -> int:
    """Which value a cell names: by its text in any case, or by its number in any notation."""
    # A table has an empty cell for None, and a DataFrame may hold the objects themselves.
    texts = ["" if value is None else str(value) for value in choice.values]
    # A CSV file keeps no space around a text.
    bare = [label.strip() for label in choice.labels]
    readings = [(cell, list(choice.labels)), (cell, texts), (str(cell).strip(), bare)]
    if (marked := [as_text_cell(label) for label in choice.labels]) != list(choice.labels):
        readings.insert(0, (cell, marked))
    for text, names in readings:
        if (name := checks.match_name(text, names)) is not None:
            if names is bare and bare.count(name) > 1:
                raise ValueError("could be several values, which differ only in their spaces")
            return names.index(name)
    try:
        number = sheet.number(cell)
    except ValueError:
        if choice.ordered:
            raise
        number = math.nan
    close = {
        i: abs(float(value) - number)
        for i, value in enumerate(choice.values)
        if isinstance(value, Real) and math.isclose(value, number, rel_tol=ROUNDING)
    }
    if not close:
        raise ValueError(f"is none of {', '.join(choice.labels)}; correct it, or remove the row")
    return min(close, key=close.__getitem__)
