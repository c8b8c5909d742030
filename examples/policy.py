"""Train a policy of 4,481 weights that stills a pendulum, through a compiled simulator.

The fine level takes 40 time steps, and the coarse one takes 10 through the same random torques.
"""

import math
from functools import partial

import torch
from torch import nn

import torchbf

SECONDS, FINE, COARSE, MAX_TORQUE = 2.0, 40, 10, 10.0
# Each episode's first angle, and its random torques.
INPUTS = torch.distributions.Uniform(-1.0, 1.0), torchbf.Shocks(FINE)


def swing(angle, speed, action, kick, dt):
    """One step of a pendulum that is at rest at the angle 0, and what that step costs."""
    torque = MAX_TORQUE * action.tanh()
    speed = speed + dt * (torque - 9.81 * angle.sin()) + kick
    angle = angle + dt * speed
    return angle, speed, dt * (2 - 2 * angle.cos() + 0.002 * torque**2)


def episodes(act, step, steps, angle, shocks):
    kicks = math.sqrt(SECONDS / FINE) * shocks.view(len(angle), steps, -1).sum(dim=2)
    speed, total = torch.zeros_like(angle), 0.0
    for kick in kicks.T.contiguous():
        action = act(torch.stack([angle.sin(), angle.cos(), speed / 4], dim=1))[:, 0]
        angle, speed, cost = step(angle, speed, action, kick, SECONDS / steps)
        total = total + cost
    return total


def make_policy(width=64):
    layers = nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    return nn.Sequential(*layers)


def make_problem(weights, step=swing):
    def level(steps):
        return torchbf.pointwise(lambda x, xi: episodes(partial(weights, x), step, steps, *xi))

    return torchbf.Problem(
        level(FINE),
        level(COARSE),
        low_cost=COARSE / FINE,
        gradient=True,
        sample=INPUTS,
        x0=weights.x0,
        scale=weights.scale,
        dtype=torch.float32,
    )


def main(budget=40_000, backend="inductor"):
    torch.manual_seed(0)
    weights = torchbf.Weights(policy := make_policy())
    problem = make_problem(weights, torch.compile(swing, dynamic=True, backend=backend))
    result = torchbf.minimize(problem, budget, batch=256, seed=0)
    weights.load(result.x)
    print(result)
    return policy, result


if __name__ == "__main__":
    main()
