"""What a table of values repeats of its rows, which shows whether they are this run's rows."""

from collections.abc import Callable

from ..definition.parameters import Index, Parameter
from ..definition.problem import Problem
from ..files.delimited import column_key
from ..files.numerals import rounds_from
from ..files.tables import Cell, Sheet
from ..record import columns
from ..simulation.oracles import Request

ABOUT_A_ROW = ["id", "fidelity", "seed"]


def repeated_columns(problem: Problem) -> list[str]:
    """The columns that say which row a value is for, apart from its id."""
    return ["fidelity", *(["seed"] if problem.sample is None else []), *_variables(problem)]


def check_repeats(sheet: Sheet, problem: Problem, request: Request) -> None:
    """Refuse a `sheet` whose rows, in their order, contradict those of the `request`."""

    def check(name: str, asked: list[object], agrees: Callable[[Cell, int], bool]) -> None:
        for row, (place, cell) in enumerate(zip(sheet.places, sheet.columns[name], strict=True)):
            try:
                same = cell == "" or agrees(cell, row)
            except ValueError:
                same = False
            if not same:
                raise ValueError(
                    f"{place}: {name} is {cell}, but id {request.ids[row]} was asked with "
                    f"{asked[row]}, so nothing of this call was stored. Give the values of this "
                    f"run's rows, or remove the column {name} if it means something else"
                )

    if "fidelity" in sheet.columns:
        # The halves of `both` may come in tables of their own.
        words = {
            request.fidelity,
            *(("high", "low", "low[0]") if request.fidelity == "both" else ()),
        }
        asked: list[object] = [request.fidelity] * len(request)
        check("fidelity", asked, lambda cell, row: str(cell).strip().casefold() in words)
    if "seed" in sheet.columns:
        seeds = request.xi.tolist()
        check("seed", seeds, lambda cell, row: rounds_from(sheet.number(cell), seeds[row]))
    for name, (axis, kind) in _variables(problem).items():
        if name in sheet.columns:
            check(name, *_variable_test(sheet, kind, request.x[:, axis].tolist()))


def _variable_test(
    sheet: Sheet, kind: Parameter, held: list[float]
) -> tuple[list[object], Callable[[Cell, int], bool]]:
    """The values that the user knows for those `held` in `x`, and whether a cell is one."""
    known = [columns.shown(kind, each) for each in held]

    def agrees(cell: Cell, row: int) -> bool:
        if isinstance(kind, Index):
            label = str(known[row]).strip()
            return str(cell).strip() == label or columns.reader(sheet, kind)(cell) == held[row]
        number, exact = sheet.number(cell), float(str(known[row]))
        return number == exact if kind.whole and abs(exact) < 1e6 else rounds_from(number, exact)

    return known, agrees


def _variables(problem: Problem) -> dict[str, tuple[int, Parameter]]:
    """Each variable's axis and kind, by the name of its column."""
    others = [*ABOUT_A_ROW, *columns.output_names(problem)]
    taken = set(map(column_key, others))
    named = columns.named_variables(problem, others)
    return {
        name: (axis, kind)
        for axis, (name, kind) in enumerate(named.items())
        if column_key(name) not in taken
    }
