"""Small problems and stand-ins that many tests share."""

from importlib.util import find_spec

import pytest
import torch

import torchbf

needs_simopt = pytest.mark.skipif(not find_spec("simopt"), reason="simoptlib needs Python < 3.14")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def normals(n, generator):
    return torch.randn(n, 2, generator=generator, dtype=torch.float64)


def height(x):
    return ((x - 0.3) ** 2).sum(dim=1)


def high(x, xi):
    return height(x) + 0.05 * xi[:, 0] * (1 + 0.2 * x[:, 0])


def low(x, xi):
    return 0.8 * ((x - 0.35) ** 2).sum(dim=1) + 0.05 * xi[:, 0] + 0.01 * xi[:, 1]


def bowl(**changes):
    """A noisy bowl in the unit square, lowest near (0.3, 0.3)."""
    problem = torchbf.Problem(
        high, low, sample=normals, x0=[0.8, 0.7], lower=0, upper=1, low_cost=0.1
    )
    return problem.replace(**changes)


class Spy:
    """Wraps a problem's simulators and keeps every call as (fidelity, x, xi, output)."""

    def __init__(self, problem):
        self.calls = []
        names = [name for name in ("high", "low", "both") if getattr(problem, name)]
        self.problem = problem.replace(**{name: self._wrap(problem, name) for name in names})

    def _wrap(self, problem, name):
        def watched(x, xi):
            output = getattr(problem, name)(x, xi)
            self.calls.append((name, x, xi, output))
            return output

        return watched

    def rows(self, *fidelities):
        return sum(len(x) for name, x, *_ in self.calls if name in fidelities)

    @property
    def points(self):
        return torch.cat([x for _, x, *_ in self.calls]).double()


class Script(torchbf.Solver):
    """A solver made from a generator function of the task."""

    name = "script"

    def __init__(self, steps):
        self.steps = steps

    def solve(self, task):
        yield from self.steps(task)
        return torchbf.Stop(torchbf.Status.CONVERGED, "the script has ended")


def path_of(result):
    return [(record.cost, record.x.tolist()) for record in result.history]


def upgraded(result):
    """A stored result of version 2 or 3, with what later versions add."""
    counts = {"high": result["n_high"]} | ({"low": result["n_low"]} if result["n_low"] else {})
    version = {"version": 4} if "version" in result else {}
    added = {"replications": counts, "n_gradient": 0, "outputs": None, "output_stderrs": None}
    return added | result | version
