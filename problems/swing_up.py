"""A pendulum that a small neural network swings up and holds, simulated in batches."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbf import Benchmark

# The inputs and outputs of each tanh layer: 113 weights and biases in all.
LAYERS = ((3, 8), (8, 8), (8, 1))
STEPS, LOW_STEPS, DT = 100, 30, 0.05
# Angular accelerations. The motor is too weak to lift the pendulum without swinging it.
GRAVITY, MOTOR, GUST = 15.0, 6.0, 2.0
FRICTION = 0.05
TYPICAL_SPEED = 4.0

# Found by scripts/tools/control_optima.py.
# fmt: off
BEST = (
    4.8618, -1.2635, 4.2617, -2.5436, 1.8416, -3.1836, 2.438, 4.5778, 4.6902, 0.1136, -2.9502,
    -4.9735, -1.3145, -0.5659, -4.404, 2.5375, -4.1504, -3.955, -4.9482, -1.0763, 3.8775, 1.0292,
    0.1152, 3.7623, -4.9333, 3.6196, -2.9517, 0.4844, -3.1447, -2.1321, 4.3314, -1.8191, -3.5759,
    1.3663, -1.0721, -2.6274, 3.0023, -1.9806, 3.3081, 0.9728, -1.9079, 1.9007, -4.027, 1.1213,
    -2.8779, 0.8244, 0.0192, -3.141, -2.0029, -2.0513, -1.7477, -4.9265, 0.5919, -3.5482, 1.5918,
    0.0056, 1.6274, -4.1486, -4.9345, -1.7623, -2.5859, -0.4071, -2.4376, 3.3501, -0.5655, 3.7859,
    3.286, -1.2869, -0.6948, -2.3556, 2.6634, 0.3649, 3.2549, -0.8067, 1.1557, -1.5896, 0.4943,
    -0.836, -2.3666, -1.0434, 4.8123, 2.4062, -4.2396, -0.7235, -1.8433, 3.7696, -0.755, 2.0688,
    2.6019, -3.7374, -0.6873, -0.3596, -1.5787, 3.0214, -0.8896, -0.9092, -3.6799, -4.7073, -4.1998,
    1.1405, 3.8549, -1.4534, -3.0263, -0.4676, 0.808, -0.6846, 4.2534, 0.9195, -3.809, -4.9866,
    1.9733, 0.3063, 2.1637,
)
# fmt: on

Inputs = tuple[Tensor, Tensor]


def swing_up_network(crn: bool = True) -> Benchmark:
    """Train a 3-8-8-1 tanh network to hold a pendulum upright, from any start and under gusts.

    `x` is in the order of `torch.nn.utils.parameters_to_vector`. The objective is the mean cost of
    a step over five seconds, and the low fidelity is that over the first 1.5.
    """
    # torch.nn.Linear's initial distribution, from a generator whose stream NumPy never changes.
    random = np.random.RandomState(0)
    x0 = [random.uniform(-1, 1, (n_in + 1) * n_out) / math.sqrt(n_in) for n_in, n_out in LAYERS]
    return Benchmark(
        partial(_mean_cost, STEPS),
        partial(_mean_cost, LOW_STEPS),
        both=_long_and_short,
        sample=_sample,
        low_cost=LOW_STEPS / STEPS,
        x0=np.concatenate(x0),
        lower=-5,
        upper=5,
        scale=0.5,  # About the size of the initial weights; much more saturates the units.
        crn=crn,
        budget=20_000,
        x_best=BEST,
    )


def _sample(n: int, generator: torch.Generator) -> Inputs:
    """The starting angle from upright and speed `[n, 2]`, and the gusts `[n, STEPS]`."""
    start = torch.empty(n, 2, dtype=torch.float64, device=generator.device)
    start.uniform_(-1, 1, generator=generator)[:, 0] *= math.pi
    return start, start.new_empty(n, STEPS).normal_(0, GUST, generator=generator)


def _mean_cost(steps: int, x: Tensor, xi: Inputs) -> Tensor:
    return _costs(steps, x, xi).mean(dim=1)


def _long_and_short(x: Tensor, xi: Inputs) -> tuple[Tensor, Tensor]:
    costs = _costs(STEPS, x, xi)
    return costs.mean(dim=1), costs[:, :LOW_STEPS].mean(dim=1)


def _costs(steps: int, x: Tensor, xi: Inputs) -> Tensor:
    """The cost of each step `[m, steps]`, by the semi-implicit Euler method."""
    start, gusts = xi
    layers = _layers(x)
    angle, speed = start.unbind(dim=1)
    path = []
    for gust in gusts[:, :steps].unbind(dim=1):
        sine = angle.sin()
        signal = torch.stack([angle.cos(), sine, speed / TYPICAL_SPEED])
        for weight, bias in layers:
            signal = ((weight * signal).sum(dim=1) + bias).tanh()
        torque = signal[0]
        speed = speed + DT * (GRAVITY * sine + MOTOR * torque - FRICTION * speed + gust)
        angle = angle + DT * speed
        path.append((angle, speed, torque))
    angle, speed, torque = (torch.stack(part, dim=1) for part in zip(*path, strict=True))
    return 1 - angle.cos() + 0.01 * speed**2 + 0.01 * torque**2


def _layers(x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Weights `[out, in, m]` and biases `[out, m]`. With rows last, small layers vectorise."""
    sizes = [size for n_in, n_out in LAYERS for size in (n_out * n_in, n_out)]
    parts = torch.split(x.T.contiguous(), sizes)
    return [
        (weight.view(n_out, n_in, len(x)), bias)
        for (n_in, n_out), weight, bias in zip(LAYERS, parts[::2], parts[1::2], strict=True)
    ]
