"""Whether a simulator's gradients account for the changes in its values, on common inputs."""

import torch
from torch import Tensor

from ..definition.fidelities import Fidelity
from ..definition.modes import plain_tensors
from ..definition.problem import Problem
from ..definition.scaling import Scaling
from ..simulation.calls import call
from ..simulation.oracles import Request
from ..simulation.streams import Purpose, Stream

# Each input's segment is halved so often, towards where its gradient explains least. What curvature
# or a kink leaves unexplained then vanishes, and a jump stays.
HALVINGS = 6
ROWS_PER_INPUT = 2 + HALVINGS
# The share of the change in value that gradients may leave unexplained.
TOLERANCE = 0.1
# Gradients that promise this many times the change that occurs are of no use for a step.
UNSTABLE = 30.0

ADVICE = {
    "agree": "Nothing to do.",
    "blind": "Look for a jump in x, such as a fixed fine when a limit is passed, or for a part "
    "that is detached. Smooth or attach it; until then the default method falls back on values.",
    "unstable": "The simulator may be chaotic. Shorten its horizon, or give gradient=False.",
    "unknown": "Look for a root, a norm or a logarithm at 0.",
}


class Segments:
    """A segment through the neighbourhood of `x0` for each of some random inputs."""

    def __init__(self, problem: Problem, points: Tensor, inputs: int, seed: int) -> None:
        """Each segment joins two of the scaled `points` `[p, k]`."""
        self._problem, self._scaling = problem, Scaling(problem)
        self._stream = Stream(problem, seed, Purpose.EVALUATION)
        firsts = torch.arange(inputs)
        seconds = firsts + 1 + firsts // len(points) % (len(points) - 1)
        self._start, end = points[firsts % len(points)], points[seconds % len(points)]
        self._step = (end - self._start).masked_fill(self._scaling.discrete, 0.0)

    def judge(self, fidelity: Fidelity) -> tuple[str, str, str]:
        """A verdict, what was measured, and advice."""
        start = torch.zeros(len(self._start), 1, dtype=torch.float64)
        near, far = self._probe(fidelity, start), self._probe(fidelity, start + 1)
        whole = (far[1] - near[1]).square().nanmean(dim=0).sqrt()
        steepness = near[2].square().nanmean(dim=0).sqrt()
        for _ in range(HALVINGS):
            middle = self._probe(fidelity, (near[0, :, :1] + far[0, :, :1]) / 2)
            errors = [
                (_error(*half) / whole).nansum(dim=1) for half in ((near, middle), (middle, far))
            ]
            first = (errors[0] >= errors[1])[:, None]
            near, far = near.where(first, middle), middle.where(first, far)
        length, change = far[0] - near[0], far[1] - near[1]
        bounds = torch.stack([near[2], far[2]]) * length
        explained = change.clamp(bounds.amin(dim=0), bounds.amax(dim=0))
        rounding = 16 * torch.finfo(self._problem.dtype).eps * near[1].abs()
        unexplained = ((change - explained).abs() - rounding).clamp(min=0)
        if unexplained.isnan().all():
            return "unknown", "No replication had a finite gradient.", ADVICE["unknown"]
        share = float((unexplained.nansum(dim=0) / change.abs().nansum(dim=0)).nan_to_num().max())
        if (ratio := float((steepness / whole).nan_to_num(0, 0).max())) > UNSTABLE:
            detail = f"Gradients promise {ratio:.2g} times the change in value that occurs."
            return "unstable", detail, ADVICE["unstable"]
        verdict = "blind" if share > TOLERANCE else "agree"
        detail = f"Where they fit worst, gradients miss {share:.0%} of the change in value."
        return verdict, detail, ADVICE[verdict]

    def _probe(self, fidelity: Fidelity, places: Tensor) -> Tensor:
        """At `places` `[n, 1]` in [0, 1]: these, the values and their slopes, `[3, n, 1 + k]`."""
        problem, scaling, parts = self._problem, self._scaling, []
        with plain_tensors():
            points = self._start + places * self._step
            allowed = (scaling.known_constraints(points) <= 0).all(dim=1, keepdim=True)
            x = scaling.to_user(points.where(allowed, self._start)).to(problem.device)
        for rows in torch.split(torch.arange(len(x)), problem.max_batch or len(x)):
            with plain_tensors():
                request = Request(fidelity, x[rows], self._stream.take(rows.numpy()), gradient=True)
            outputs, _ = call(problem, request)
            assert outputs.gradients is not None
            gradients = scaling.scaled_gradients(points[rows], outputs.gradients.cpu().double())
            slopes = (gradients * self._step[rows, None]).sum(dim=2)
            values = outputs.values[:, 0].where(allowed[rows], torch.nan)
            parts.append(torch.stack([places[rows].expand_as(values), values, slopes]))
        return torch.cat(parts, dim=1).nan_to_num(torch.nan, torch.nan, torch.nan)


def _error(near: Tensor, far: Tensor) -> Tensor:
    """That of the trapezoid rule between two probes, `[n, 1 + k]`."""
    return (far[1] - near[1] - (far[0] - near[0]) * (near[2] + far[2]) / 2).abs()
