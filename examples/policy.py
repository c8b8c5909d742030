"""Tune the 33 weights of a network that stills a swinging pendulum under random torques."""

import math

import torch
from torch import nn

import torchbf

STEPS, DT, MAX_TORQUE = 40, 0.05, 10.0


def sample(n, generator):
    """Each episode's first angle, and its random torques."""
    angle = 2 * torch.rand(n, generator=generator) - 1
    return angle, math.sqrt(DT) * torch.randn(n, STEPS, generator=generator)


def make_problem(weights):
    def episodes(x, xi):
        """The cost of each row's episode, under that row's weights."""
        angle, kicks = xi
        speed, cost = torch.zeros_like(angle), 0.0
        for kick in kicks.T:
            state = torch.stack([torch.sin(angle), speed / 3], dim=1)
            torque = MAX_TORQUE * torch.tanh(weights(x, state)[:, 0])
            speed = speed + DT * (torque - 9.81 * torch.sin(angle)) + kick
            angle = angle + DT * speed
            cost = cost + DT * (2 * (1 - torch.cos(angle)) + 0.002 * torque**2)
        return cost

    return torchbf.Problem(
        episodes, sample=sample, x0=weights.x0, scale=weights.scale, name="pendulum policy"
    )


def main(budget=20_000):
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    weights = torchbf.Weights(policy)
    result = torchbf.minimize(make_problem(weights), budget, batch=256, seed=0)
    weights.load(result.x)
    print(result)
    return policy, result


if __name__ == "__main__":
    main()
