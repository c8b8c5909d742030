import math

import pytest
import torch
from helpers import Script, normals, tensor

import torchbf
from torchbf import Query


class Able(Script):
    handles = frozenset({"integer", "constraints", "known_constraints"})


def slope(x, xi):
    """Lower to the left, but feasible only from 0.4 on."""
    return x[:, 0] + 0.01 * xi[:, 0], (0.4 - x[:, 0] + 0.1 * xi[:, 1])[:, None]


def problem(high=slope, x0=0.9, **changes):
    arguments = dict(sample=normals, x0=[x0], lower=0, upper=1, scale=1, constraints=1)
    return torchbf.Problem(high, **arguments | changes)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_solver_gets_the_constraints_and_only_the_objective_turns(maximize):
    def high(x, xi):
        return x[:, 0], torch.stack([2 * x[:, 0], (x[:, 0] - 0.5).sqrt()], dim=1)

    def steps(task):
        points = tensor([[0.25], [-0.25]])
        for fidelity, count in (("high", 1), ("both", 1), ("high", 0), ("both", 0)):
            seen.append((yield Query(fidelity, points, count)))

    def both(x, xi):
        return high(x, xi), torch.ones(len(x), 3)

    seen, sign = [], -1 if maximize else 1
    given = problem(high, 0.5, low=high, low_cost=0.1, both=both, constraints=2, maximize=maximize)
    result = torchbf.minimize(given, 10, method=Able(steps), validation=0)
    alone, paired, *empty = seen
    assert alone[0].tolist() == paired[0, 0].tolist() == [sign * 0.75, 1.5, 0.5]
    assert alone[1].isnan().all() and paired[1, 0].isnan().all()
    assert paired[:, 1].tolist() == [[sign, 1, 1]] * 2
    assert [each.shape for each in empty] == [(0, 3), (0, 2, 3)]
    assert (result.n_high, result.n_failed, result.feasible) == (4, 2, None)
    assert list(map(math.isnan, result.constraints)) == [True, True]
