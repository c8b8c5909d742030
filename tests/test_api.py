"""Pins what programs may rely on. A line of `data/api.txt` may gain arguments, but never go."""

import ast
import enum
import inspect
import re
from pathlib import Path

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
            if inspect.isroutine(value):
                yield f"{name}.{member}{signature(value)}"
            elif isinstance(value, property):
                yield f"{name}.{member}"


def public_interface():
    for module in (torchbf, baselines, problems, checks):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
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


def test_baselines_and_problems_use_the_public_interface_alone():
    for path in [*ROOT.glob("baselines/*.py"), *ROOT.glob("problems/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("torchbf") for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                assert node.level < 2, path
                if (node.module or "").startswith("torchbf"):
                    assert node.module == "torchbf", path
                    assert {alias.name for alias in node.names} <= {*torchbf.__all__}, path
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "checks":
                assert node.attr in checks.__all__, path
