"""`torchbf ask` and `torchbf tell`: a run whose simulator is another program."""

import argparse
from pathlib import Path

from ..files.storage import as_path
from .arguments import Commands, whole
from .delivery import EXIT_CODES, add_delivery, check_delivery, deliver
from .destinations import check_destinations, check_writable
from .exchange import check_rows, gradients_of, read_values, untold, write_rows
from .run_file import RunFile, read_run_file

# Not 0, so that `while torchbf ask ...` ends; and not that of any error.
DONE, WAIT = 3, 4


def add_commands(commands: Commands) -> None:
    ask = commands.add_parser(
        "ask",
        help="write the next rows for a simulator of your own",
        epilog=f"The exit code is 0 while there are rows to simulate, {DONE} once the run is done, "
        f"{WAIT} if --new has no rows yet, 1 if the run failed and 2 for bad input.",
    )
    ask.add_argument("run", type=as_path, help="a TOML file that gives x0, budget and the like")
    ask.add_argument("rows", type=as_path, help="the CSV file to write")
    ask.add_argument(
        "--new",
        type=whole,
        metavar="N",
        help="take up to N rows that no other job has, without waiting for the pending ones",
    )
    add_delivery(ask)
    ask.set_defaults(command=_ask)

    tell = commands.add_parser("tell", help="store the values of rows that ask wrote")
    tell.add_argument("run", type=as_path, help="as for ask")
    tell.add_argument(
        "values",
        type=as_path,
        nargs="+",
        help="CSV files with the columns id, value and any constraint[0], ...",
    )
    tell.set_defaults(command=_tell)


def _ask(options: argparse.Namespace, words: list[str]) -> int:
    run = read_run_file(options.run)
    written = {"the rows": options.rows, "--out": options.out, "--plot": options.plot}
    check_destinations(written | run.files, [options.run])
    check_writable("the rows", options.rows)
    check_delivery(options)
    with run.resume() as optimizer:
        _check_all_told(options.rows, run)
        finished = optimizer.done
        # At the end no row is pending, so none is left in the file to be simulated again.
        request = optimizer.pending if finished else optimizer.ask(options.new)
        if request is None:
            write_rows(options.rows, run.problem, [])
            print("There are no new rows until more values are told.")
            return WAIT
        requests = [request, *optimizer._all_pending()[1:]] if options.new is None else [request]
        write_rows(options.rows, run.problem, requests)
        result = optimizer.result()
    if finished:
        print("The run is done, and there are no more rows to simulate.")
        deliver(result, options)
        return EXIT_CODES.get(result.status, DONE)
    fidelities = " and the ".join(dict.fromkeys(each.fidelity for each in requests))
    print(
        f"Rows to simulate: {sum(map(len, requests))}, of the {fidelities} fidelity, "
        f"in {options.rows}. Spent: {result.cost:.10g} of {result.budget:.10g}."
    )
    return 0


def _check_all_told(rows: Path, run: RunFile) -> None:
    """Refuse to write over values that the checkpoint lacks, or over a file of another kind."""
    if not rows.exists() or not rows.stat().st_size:
        return
    try:
        values = read_values(rows, run.problem)
    except ValueError as error:
        raise ValueError(f"{rows} would be lost, so delete it or name another. {error}") from error
    if fresh := untold(values, run.checkpoint):
        raise ValueError(
            f"{rows} holds values that were not told, such as that of id {fresh[0].id}; "
            "give it to torchbf tell first, or name another file"
        )


def _tell(options: argparse.Namespace, words: list[str]) -> int:
    run = read_run_file(options.run)
    if not run.checkpoint.exists():
        raise ValueError(f"there is no checkpoint {run.checkpoint}; begin the run with torchbf ask")
    values = [each for path in options.values for each in read_values(path, run.problem)]
    if not values:
        raise ValueError(
            f"there is no value in {', '.join(map(str, options.values))}; "
            "fill in the column value, with nan for a row that failed"
        )
    with run.resume() as optimizer:
        fresh = untold(values, run.checkpoint)
        # A crash may have cut off the request. Lines that repeat their seeds can be checked anyway.
        seeded = fresh and all(any(told.line.columns.get("seed", ())) for told in fresh)
        if seeded and not optimizer.pending and not optimizer.done:
            optimizer.ask()
        rest, answers = fresh, []
        for request in optimizer._all_pending():
            check_rows(fresh, run.problem, request)
            if request.gradient and (own := [told for told in fresh if told.id in request.ids]):
                answers.append((own, gradients_of(own, run.problem, request)))
                rest = [told for told in rest if told.id not in request.ids]
        # The rest go first, since any id that is not owed is among them.
        for own, gradients in [(rest, None), *answers]:
            optimizer.tell([told.outputs for told in own], [told.id for told in own], gradients)
        owed = sum(map(len, optimizer._all_pending()))
        repeats = f" Told before: {len(values) - len(fresh)}." * (len(fresh) < len(values))
        print(f"Values stored: {len(fresh)}.{repeats} Rows still owed: {owed}.")
    return 0
