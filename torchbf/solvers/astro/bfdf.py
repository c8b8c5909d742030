"""ASTRO-BFDF: Algorithms 2 and 3 of Ha and Mueller (arXiv 2408.04625)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from ... import checks
from ...results.result import Diagnostic
from ..extremes import compressing
from ..interface import Asking, Stop, Task
from .df import high_fidelity_step
from .method import ROUNDED_AWAY, AstroSettings, Search

# A proposal is checked by the high fidelity anyway, so it may rest on fewer replications.
MIN_PROPOSAL_SAMPLES = 3


@dataclass(frozen=True, kw_only=True)
class AstroBFDF(AstroSettings):
    """A trust-region method that follows the low fidelity while its steps hold up.

    Takes the settings of `AstroDF`, and:

    Attributes:
        initial_correlation: α0, the first value of the adaptive correlation constant.
        correlation_threshold: αth. Below it, the low fidelity takes no steps of its own.
        sufficient_reduction: ζ, in units of the objective's spread around `x0`.
    """

    name: ClassVar[str] = "astro-bfdf"

    initial_correlation: float = 1.0
    correlation_threshold: float = 0.3
    sufficient_reduction: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.positive("initial_correlation", self.initial_correlation) > 1:
            raise ValueError(
                f"initial_correlation must be at most 1, not {self.initial_correlation}"
            )
        checks.between("correlation_threshold", self.correlation_threshold, 0, 1)
        checks.positive("sufficient_reduction", self.sufficient_reduction)

    def solve(self, task: Task) -> Asking[Stop]:
        return compressing(self._iterate(task))

    def _iterate(self, task: Task) -> Asking[Stop]:
        search = _BiFidelitySearch(self, task)
        yield from search.start()
        while (yield from search.goes_on()):
            if task.low_cost is None:
                moved = yield from high_fidelity_step(search, most_reused=task.dim)
                step = "high" if moved else "none"
            elif (yield from search.inner_loop()):
                step = "low"
            else:
                step = yield from search.outer_step()
            search.low_radius = min(search.low_radius, search.radius)
            search.end_iteration(step=step)
        return ROUNDED_AWAY


class _BiFidelitySearch(Search):
    """Adds the low fidelity's radius, Δl, and the correlation constant, α."""

    settings: AstroBFDF

    def __init__(self, settings: AstroBFDF, task: Task) -> None:
        super().__init__(settings, task, use_low=True)
        self.low_radius = self.radius
        self.correlation = 0.0 if task.low_cost is None else settings.initial_correlation

    def restart(self, length: float) -> None:
        super().restart(length)
        self.low_radius = self.radius

    def end_iteration(self, **diagnostics: Diagnostic) -> None:
        super().end_iteration(
            low_radius=self.low_radius,
            correlation=self.correlation,
            samples_low=len(self.centre.low),
            **diagnostics,
        )

    def inner_loop(self) -> Asking[bool]:
        """Try low-fidelity steps until one succeeds or the correlation constant runs out."""
        while self.correlation >= self.settings.correlation_threshold:
            success = yield from self._low_fidelity_step()
            self._update_correlation(success)
            self.low_radius = max(self.resized(self.low_radius, success), self.min_radius)
            if success:
                self.radius = max(self.radius, self.low_radius)
                return True
        return False

    def outer_step(self) -> Asking[str]:
        """Model both fidelities on one design, and say whose candidate was taken, if any."""
        sampler, centre = self.sampler, self.centre
        # Design points are estimated twice, once in each fidelity.
        precision = self.precision(self.radius, points=4 * self.task.dim + 6)
        design = self.reusing_design(most=self.task.dim)

        high_changes = yield from self.high_changes(design.points, precision)
        low_changes = yield from sampler.low_changes(centre, design.points, precision)
        model, high_candidate = self.propose(design, high_changes, self.radius)
        _, low_candidate = self.propose(design, low_changes, self.radius)
        if (predicted := -model(low_candidate - centre.x)) <= 0:
            low_candidate = centre.x  # A failure already, so not worth simulating.
        candidates = torch.stack([high_candidate, low_candidate])
        changes = yield from self.high_changes(candidates, precision)
        high_change, low_change = changes.tolist()

        self._update_correlation(self._sufficient(low_change, predicted))
        success = self.succeeds(model, high_candidate, high_change)
        self.radius = self.resized(self.radius, success)
        if not success:
            return "none"
        self.move_to(low_candidate if low_change < high_change else high_candidate)
        return "low" if low_change < high_change else "high"

    def _low_fidelity_step(self) -> Asking[bool]:
        """Algorithm 3: the low fidelity proposes a step, and the high fidelity judges it."""
        sampler, centre = self.sampler, self.centre
        precision = self.precision(self.low_radius, points=2 * self.task.dim + 4)
        design = self.coordinate_design(self.low_radius)

        rough = replace(precision, min_size=MIN_PROPOSAL_SAMPLES)
        changes = yield from sampler.low_changes(centre, design.points, rough)
        model, candidate = self.propose(design, changes, self.low_radius)
        if (predicted := -model(candidate - centre.x)) <= 0:
            return False
        change = yield from self.high_changes(candidate[None], precision)
        if success := self._sufficient(float(change), predicted):
            self.move_to(candidate)
        return success

    def _sufficient(self, change: float, predicted: float) -> bool:
        """The sufficient-reduction test, which a nearly flat low fidelity cannot pass cheaply."""
        least = self.settings.sufficient_reduction * self.spread * (self.radius / self._unit) ** 2
        return predicted > 0 and -change >= self.settings.eta * max(least, predicted)

    def _update_correlation(self, success: bool) -> None:
        factor = self.settings.expand if success else self.settings.shrink
        self.correlation = min(factor * self.correlation, 1.0)
