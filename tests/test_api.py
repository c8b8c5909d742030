"""Pins what programs may rely on. A line of `data/api.txt` may gain arguments, but never go."""

import ast
import enum
import functools
import inspect
import re
from pathlib import Path

import pytest

import torchbf
from torchbf import baselines, checks, problems
from torchbf.cli import commands as cli

ROOT = Path(__file__).parent.parent


def signature(function):
    found = inspect.signature(function)
    bare = [parameter.replace(annotation=found.empty) for parameter in found.parameters.values()]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    return re.sub(r"<(?:function|class) '?(?:\w+\.)*(\w+)[^>]*>", r"\1", text)


def describe(name, thing):
    if inspect.isfunction(thing):
        yield name + signature(thing)
    elif not inspect.isclass(thing) or not thing.__module__.startswith("torchbf"):
        yield name
    elif issubclass(thing, enum.Enum):
        yield f"{name}: {', '.join(thing)}"
    else:
        # Users receive a Task; they do not make one.
        made = any(map(inspect.isfunction, (thing.__init__, thing.__new__)))
        yield name + (signature(thing) if made and thing is not torchbf.Task else "")
        ours = [base for base in thing.__mro__ if base.__module__.startswith("torchbf")]
        for member in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
            value = getattr(thing, member)
            if isinstance(value, property | functools.cached_property):
                yield f"{name}.{member}"
            elif inspect.isroutine(value):
                yield f"{name}.{member}{signature(value)}"


def public_interface():
    for module in (torchbf, baselines, problems, checks):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    # It is not in `__all__`, since it needs Optuna.
    yield from describe("torchbf.OptunaSampler", torchbf.OptunaSampler)
    for command, parser in cli._parser()._subparsers._group_actions[0].choices.items():
        flags = [flag for action in parser._actions for flag in action.option_strings]
        yield " ".join(["torchbf", command, *flags])


def test_the_public_names_and_signatures_are_the_pinned_ones():
    pinned = (ROOT / "tests" / "data" / "api.txt").read_text().splitlines()
    assert list(public_interface()) == pinned


def test_the_manual_lists_every_public_name():
    listed = (ROOT / "docs" / "api.md").read_text().split()
    for module in (torchbf, baselines, problems):
        folder = module.__name__.rpartition(".")[2]
        assert {f"{folder}.{name}" for name in module.__all__} - {*listed} == set()


def private_uses(source):
    """The names in `source` that reach past the public interface."""
    public = {"torchbf": {*torchbf.__all__, "baselines", "problems", "OptunaSampler"}} | {
        module.__name__: {*module.__all__} for module in (baselines, problems, checks)
    }
    nodes, bound, used = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.Import):
            used |= {alias.name for alias in node.names}
            bound |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level != 1:
            origin = ".".join(filter(None, ["torchbf" if node.level else "", node.module]))
            names = {alias.asname or alias.name: f"{origin}.{alias.name}" for alias in node.names}
            used |= {*names.values()}
            bound |= names
    for node in nodes:
        if isinstance(node, ast.Attribute) and re.fullmatch(r"[\w.]+", text := ast.unparse(node)):
            first, _, rest = text.partition(".")
            used.add(f"{bound.get(first, '')}.{rest}")

    def is_private(name):
        parts = name.split(".")
        steps = [(".".join(parts[:i]), part) for i, part in enumerate(parts)]
        return any(owner in public and part not in public[owner] for owner, part in steps)

    return set(filter(is_private, used))


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("from torchbf import Problem, problems; problems.get", set()),
        ("import torchbf.driver", {"torchbf.driver"}),
        ("from torchbf.problems import sdes", {"torchbf.problems.sdes"}),
        ("from ..record import rows", {"torchbf.record.rows"}),
        ("import torchbf as bf; bf.problems.sdes", {"torchbf.problems.sdes"}),
        ("from torchbf import checks; checks.math", {"torchbf.checks.math"}),
    ],
)
def test_a_private_name_is_found_however_it_is_reached(source, found):
    assert private_uses(source) == found


@pytest.mark.parametrize("folder", ["baselines", "problems", "scripts", "examples"])
def test_code_outside_the_core_uses_the_public_interface_alone(folder):
    # The job of these two is to look inside the default method.
    inside = {ROOT / "scripts" / name for name in ("ablation.py", "tools/iteration.py")}
    paths = {*ROOT.glob(f"{folder}/**/*.py")} - inside
    assert paths
    for path in paths:
        assert private_uses(path.read_text(encoding="utf-8")) == set(), path
