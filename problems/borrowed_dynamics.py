"""Simulators like those of `dynamics`, on torchsde, torchdiffeq and pytorch_kinematics."""

import math
from functools import cache
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchbf import checks

from .dynamics import merged, midpoints, schedules

ARM = """<robot name="arm"><link name="base"/>{}{}{}<link name="tool"/>
<joint name="tip" type="fixed"><parent link="fore"/><child link="tool"/><origin xyz="0 0 0.5"/>
</joint></robot>""".format(
    *(
        f'<link name="{child}"/><joint name="to {child}" type="revolute"><parent link="{parent}"/>'
        f'<child link="{child}"/><origin xyz="0 0 {height}"/><axis xyz="{axis}"/>'
        '<limit lower="-3" upper="3" effort="1" velocity="1"/></joint>'
        for parent, child, height, axis in [
            ("base", "turret", 0, "0 0 1"),
            ("turret", "upper", 0.3, "0 1 0"),
            ("upper", "fore", 0.5, "0 1 0"),
        ]
    )
)


def suspension(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """A schedule of damping and of force makes a shaken spring follow a wave, on torchsde.

    The mass follows dv = (force − 4 q − damping v) dt + (0.3 + 0.8 q) dW from q = 0.5, for two
    units of time. The cost is the mean squared miss, plus 0.02 times the squares of the controls.
    """
    dt, (damping, force) = 2 / steps, schedules(x, 2, steps).permute(1, 2, 0)
    dampings, forces, zeros = damping.unbind(), force.unbind(), torch.zeros_like(x[:, 0])
    increments = math.sqrt(dt) * merged(shocks, steps)

    def drift(t: Tensor, state: Tensor) -> Tensor:
        step, (place, speed) = round(float(t) / dt), state.unbind(dim=1)
        return torch.stack([speed, forces[step] - 4 * place - dampings[step] * speed], dim=1)

    def diffusion(t: Tensor, state: Tensor) -> Tensor:
        return torch.stack([zeros, 0.3 + 0.8 * state[:, 0]], dim=1)[..., None]

    class Path:
        shape, levy_area_approximation = (len(x), 1), "none"

        def __call__(self, start: Tensor, end: Tensor) -> Tensor:
            return increments[:, round(float(start) / dt)]

    equation = SimpleNamespace(f=drift, g=diffusion, noise_type="scalar", sde_type="ito")
    start, times = torch.stack([zeros + 0.5, zeros], dim=1), dt * torch.arange(steps + 1).to(x)
    states: Tensor = _package("torchsde").sdeint(equation, start, times, Path(), "euler", dt)
    return (states[1:, :, 0].T - _wave(steps, x)).square().mean(dim=1) + 0.04 * x.square().mean(
        dim=1
    )


def suspension_mean(x: Tensor, steps: int) -> Tensor:
    dt, (damping, force) = 2 / steps, schedules(x, 2, steps).permute(1, 2, 0)
    # The second moments of (q, v, 1), which each Euler step maps linearly.
    moves = x.new_tensor([[1, dt, 0], [-4 * dt, 1, 0], [0, 0, 1]]).repeat(steps, len(x), 1, 1)
    moves[..., 1, 1], moves[..., 1, 2] = 1 - dt * damping, dt * force
    noise, start = x.new_tensor([[0, 0, 0], [0.8, 0, 0.3], [0, 0, 0]]), x.new_tensor([0.5, 0, 1])
    moments, cost = start.outer(start), 0.04 * x.square().mean(dim=1)
    for move, target in zip(moves, _wave(steps, x), strict=True):
        moments = move @ moments @ move.mT + dt * noise @ moments @ noise.T
        cost = cost + (moments[:, 0, 0] - 2 * target * moments[:, 0, 2] + target**2) / steps
    return cost


def _wave(steps: int, like: Tensor) -> Tensor:
    return (5 * midpoints(steps, like)).sin()


def dosing(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """Doses of two drugs against two strains of a tumour, in a random patient, on torchdiffeq.

    Each strain grows logistically and is killed mostly by one drug, and both drugs harm the healthy
    cells. Eight rates vary by 30%. The cost is the tumour's mean size over four units of time, plus
    the squared loss of healthy cells and 0.2 times the squared doses.
    """
    dt, rates = 4 / steps, (0.3 * shocks[:, 0]).exp()
    growth = rates[:, :2] * x.new_tensor([1.0, 0.8])
    potency = (rates[:, 2:] * x.new_tensor([1.2, 0.3, 0.2, 1.0, 0.3, 0.4])).view(-1, 3, 2)
    kills = (potency @ schedules(x, 2, steps)).unbind(dim=2)

    def change(t: Tensor, cells: Tensor) -> Tensor:
        tumour, healthy = cells[:, :2], cells[:, 2:]
        births = [growth * tumour * (1 - tumour.sum(dim=1, keepdim=True)), 0.5 * (1 - healthy)]
        return torch.cat(births, dim=1) - kills[round(float(t) / dt)] * cells

    start, times = (
        x.new_tensor([0.4, 0.2, 1]).expand(len(x), -1),
        dt * torch.arange(steps + 1).to(x),
    )
    cells: Tensor = _package("torchdiffeq").odeint(change, start, times, method="euler")[1:]
    burden = cells[..., :2].sum(dim=2) + (1 - cells[..., 2]).square()
    return burden.mean(dim=0) + 0.2 * x.square().mean(dim=1)


def arm(x: Tensor, shocks: Tensor, steps: int, sag: float = 0.0) -> Tensor:
    """The path of three drifting joints, whose tool is to draw an arc, on pytorch_kinematics.

    Each joint is off by a Brownian motion, which is stronger the farther it is bent. The cost is
    the tool's mean squared distance from the arc, plus 0.01 times the squared moves between knots.
    The arm may `sag` by this share of its reach.
    """
    planned = schedules(x, 3, steps).mT
    drift = (0.08 * (1 + planned.square() / 2) * merged(shocks, steps)).cumsum(dim=1)
    angles = (planned + drift / math.sqrt(steps)).flatten(0, 1)
    poses = _chain(x.dtype, x.device).forward_kinematics(angles).get_matrix()
    tool: Tensor = poses[:, :3, 3].view(len(x), steps, 3)
    tool = tool - sag * tool[..., :2].norm(dim=2, keepdim=True) * x.new_tensor([0, 0, 1])
    times = midpoints(steps, x)
    arc = torch.stack([0.6 * (2 * times).cos(), 0.6 * (2 * times).sin(), 0.3 + 0.5 * times], dim=1)
    moves = x.view(len(x), 3, -1).diff().square().sum(dim=(1, 2))
    return (tool - arc).square().sum(dim=2).mean(dim=1) + 0.01 * moves


@cache
def _chain(dtype: torch.dtype, device: torch.device) -> Any:
    with torch.inference_mode(False):  # Or autograd could never use the cached tensors.
        chain = _package("pytorch_kinematics").build_serial_chain_from_urdf(ARM, "tool")
        return chain.to(dtype=dtype, device=device)


def _package(name: str) -> Any:
    return checks.optional(name, "this problem", extra="ladders")
