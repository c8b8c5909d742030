"""Estimates for a trust-region iteration, reusing every replication drawn before."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...estimation.differences import failure_penalties, paired_differences
from ...estimation.moments import correction, mean_and_stderr
from ..interface import Asking, Task
from .adaptive import Precision, sample_high, sample_low
from .site import Site, top_up

# Scaled points this close differ only by how they were computed, and share a site.
SAME_POINT = 2.0**-34


class Sampler:
    """Keeps all sites of a run, and compares points with a centre.

    With common random numbers the centre alone runs the stopping rule, and the other points copy
    its sizes and coefficient. Without them each point runs its own.
    """

    def __init__(self, task: Task, use_low: bool) -> None:
        self._task, self._use_low = task, use_low
        self._sites: dict[bytes, Site] = {}
        self._exact = False

    def tell_all_points_apart(self) -> None:
        """Let only equal points share a site from now on: the scale may be far too long."""
        if not self._exact:
            self._exact = True
            self._sites = {self._key(site.x): site for site in self._sites.values()}

    def _key(self, x: Tensor) -> bytes:
        return ((x if self._exact else (x / SAME_POINT).round()) + 0.0).numpy().tobytes()

    def site(self, x: Tensor) -> Site:
        key = self._key(x)
        if key not in self._sites:
            self._sites[key] = Site(x.clone())
        return self._sites[key]

    def recent(self, count: int) -> list[Site]:
        """The latest `count` sites that have high-fidelity replications, newest first."""
        found: list[Site] = []
        for site in reversed(self._sites.values()):
            if len(site.high):
                found.append(site)
            if len(found) == count:
                break
        return found

    def high_changes(self, centre: Site, points: Tensor, precision: Precision) -> Asking[Tensor]:
        """High-fidelity means at `points` `[p, k]` minus the centre's, `[p]`; NaN where failing."""
        sites = [self.site(x) for x in points]
        others = _distinct(sites, centre)
        if not self._task.crn:
            yield from sample_high(self._task, [centre, *others], precision, self._use_low)
            means = points.new_tensor([site.estimate().mean for site in [centre, *sites]])
            means += failure_penalties([site.high for site in [centre, *sites]], centre.high)
            return means[1:] - means[0]

        yield from sample_high(self._task, [centre], precision, self._use_low)
        base = centre.estimate()
        n_high, n_low = precision.trim(self._task, (base.n_high, base.n_low), base.variance)
        yield from top_up(self._task, others, [(n_high, n_low)] * len(others))
        high = torch.stack([site.high[:n_high] for site in sites])
        changes = paired_differences(high, centre.high[:n_high])
        if n_low:
            low = torch.stack([site.low[:n_low] for site in sites]) - centre.low[:n_low]
            changes += correction(low, n_high, base.coefficient)
        return changes

    def low_changes(self, centre: Site, points: Tensor, precision: Precision) -> Asking[Tensor]:
        """The same for the low fidelity's own means."""
        # However noisy it is, a low-fidelity estimate may not cost more than the centre's high one.
        allowance = min(precision.allowance, len(centre.high) * self._task.high_cost)
        precision = replace(precision, allowance=allowance)
        sites = [self.site(x) for x in points]
        others = _distinct(sites, centre)
        if not self._task.crn:
            yield from sample_low(self._task, [centre, *others], precision)
            samples = [site.low for site in [centre, *sites]]
            means = torch.stack([values.nanmean() for values in samples])
            means += failure_penalties(samples, centre.low)
            return means[1:] - means[0]

        yield from sample_low(self._task, [centre], precision)
        _, size = precision.trim(
            self._task, (0, len(centre.low)), mean_and_stderr(centre.low)[1] ** 2
        )
        yield from top_up(self._task, others, [(0, size)] * len(others))
        low = torch.stack([site.low[:size] for site in sites])
        return paired_differences(low, centre.low[:size])


def _distinct(sites: Sequence[Site], centre: Site) -> list[Site]:
    return [site for site in dict.fromkeys(sites) if site is not centre]
