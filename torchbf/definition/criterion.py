"""The map between a simulator's rows and what is minimised and constrained.

It is to outputs what `Scaling` is to variables. A mean, a CVaR, a chance and `combine` are its
cases. Whatever it gives is in a solver's terms, in which lower is better.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .risk import Chance, Risk, scores, tail_share

# The bend of `combine` is measured on so many likely errors of the means.
BEND_DRAWS = 32


class Linearised(NamedTuple):
    """The objective and the constraints at p points, with their derivatives.

    Attributes:
        values: `[p, 1 + c]`.
        weights: In the outputs' means, `[p, 1 + c, outputs]`.
        gradients: In the variables, while the means stay as they are, `[p, 1 + c, d]`.
    """

    values: Tensor
    weights: Tensor
    gradients: Tensor


class Combine:
    """A user's function of the means, which takes and gives float64 on the CPU."""

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Any],
        constraints: int,
        fallback: tuple[torch.device, torch.dtype],
    ) -> None:
        self._function, self._width = function, 1 + constraints
        self._place, self._fallback = (torch.device("cpu"), torch.float64), fallback

    def __call__(self, means: Tensor, x: Tensor) -> Tensor:
        """`[p, 1 + c]` from `means` `[p, k]` and `x` `[p, d]`, with NaN where it is undefined."""
        known = means.isfinite().all(dim=1)
        values = means.new_full((len(means), self._width), math.nan)
        if known.any():
            values = values.index_put(
                (known,), self._table(self._call(means[known], x[known]), known)
            )
        return values.where(values.isfinite(), math.nan)

    def check(self, outputs: int, x0: Tensor) -> None:
        """Refuse a function of the wrong form, before any row is paid."""
        rows = next(count for count in (3, 5, 7) if count not in (outputs, self._width))
        means = torch.linspace(1, 2, outputs, dtype=torch.float64).repeat(rows, 1).requires_grad_()
        try:
            with torch.enable_grad():
                values = self(means, x0.repeat(rows, 1).requires_grad_())
        except (RuntimeError, IndexError, TypeError) as error:
            raise ValueError(
                f"combine raised {error!r} on means [{rows}, {outputs}] and x [{rows}, {len(x0)}]; "
                "write it in torch as combine(means, x), with one point in each row"
            ) from error
        if values.isfinite().any() and not values.requires_grad:
            raise ValueError(
                "combine breaks the autograd graph, as after detach, item or numpy; keep the means "
                "in torch, since the errors come from its derivatives"
            )

    def _call(self, means: Tensor, x: Tensor) -> Any:
        try:
            return self._function(*(each.to(*self._place, copy=True) for each in (means, x)))
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            # Noisy means need not be the moments of any distribution.
            if len(means) == 1:
                return means.new_full((1, self._width), math.nan)
            return torch.cat([self(*row) for row in zip(means.split(1), x.split(1), strict=True)])  # type: ignore[no-untyped-call]
        except RuntimeError:
            if self._place == self._fallback:
                raise
            self._place = self._fallback  # The function holds tensors of that device or type.
            return self._call(means, x)

    def _table(self, given: Any, known: Tensor) -> Tensor:
        rows = int(known.sum())
        parts = given if isinstance(given, tuple | list) else [given]
        shapes = [list(p.shape) if isinstance(p, Tensor) else type(p).__name__ for p in parts]
        if parts and all(shape[:1] == [rows] and len(shape) <= 2 for shape in shapes):
            table = torch.column_stack([part.cpu().double() for part in parts])
            if table.shape[1] == self._width:
                return table
        wanted = f"the objective, a tensor of shape [{rows}]"
        if self._width > 1:
            wanted = (
                f"a tuple of tensors (objective [{rows}], constraints [{rows}, {self._width - 1}])"
            )
        raise ValueError(
            f"combine must return {wanted}, for {rows} rows of means, but returned "
            f"{' and '.join(map(str, shapes))}; reduce over dim=1, and state any constraints=k"
        )


class Criterion:
    """Turns rows `[..., n, width]` into the objective and then c constraints.

    Attributes:
        sign: The factor between the user's objective and a solver's.
        risks: Of the objective and of each constraint.
        names: Of a row's numbers, as tables and messages have them.
    """

    def __init__(
        self, maximize: bool, risks: tuple[Risk, ...], outputs: int | None, combine: Combine | None
    ) -> None:
        self.sign, self.risks, self._combine = -1.0 if maximize else 1.0, risks, combine
        self.names = output_names(len(risks) - 1, outputs)

    @property
    def width(self) -> int:
        """How many numbers a row has."""
        return len(self.names)

    @property
    def signs(self) -> Tensor:
        """`sign` for the objective and 1 for each constraint, `[1 + c]`."""
        signs = [self.sign] + [1.0] * (len(self.risks) - 1)
        return torch.tensor(signs, dtype=torch.float64, device="cpu")

    @property
    def row_signs(self) -> Tensor:
        """The factors `[width]` from a simulator's row to a solver's."""
        return self.signs if self._combine is None else self.signs.new_ones(self.width)

    @property
    def tail_share(self) -> float:
        """The share of the rows that decide the rarest risk; 1 if there is none."""
        return min(map(tail_share, self.risks))

    def of_means(self, means: Tensor, x: Tensor) -> Tensor:
        """`[p, 1 + c]` from the means `[p, width]` of a solver's rows at the points `[p, d]`."""
        return means if self._combine is None else self._combine(means, x).detach() * self.signs

    def linearised(self, means: Tensor, x: Tensor) -> Linearised:
        """The same, with its derivatives."""
        if self._combine is None:
            weights = torch.eye(self.width, dtype=means.dtype).expand(len(x), -1, -1)
            return Linearised(means, weights, x.new_zeros(()).expand(*means.shape, x.shape[1]))
        with torch.enable_grad():
            inputs = means.detach().requires_grad_(), x.detach().requires_grad_()
            # The sum joins every column to both inputs, whichever of them it depends on.
            joined = 0 * sum(each.nan_to_num().sum() for each in inputs)
            values = self._combine(*inputs) * self.signs + joined
            parts = [
                torch.autograd.grad(each.sum(), inputs, retain_graph=True) for each in values.T
            ]
        weights, gradients = (torch.stack(each, dim=1) for each in zip(*parts, strict=True))
        # A norm has no derivative at 0, and 0 is its slope there on average.
        return Linearised(
            values.detach(), weights.nan_to_num(0, 0, 0), gradients.nan_to_num(0, 0, 0)
        )

    def each(self, rows: Tensor, x: Tensor, owners: Tensor) -> Tensor:
        """What `[m, 1 + c]` each of a solver's `rows` says alone, at its owner in `x` `[p, d]`."""
        if self._combine is not None:
            return self.of_means(rows, x[owners])
        columns = zip(self.risks, rows.T, strict=True)
        # One row moves a CVaR by so much more than it does a mean.
        found = [scores(r, y) if isinstance(r, Chance) else y / tail_share(r) for r, y in columns]
        return torch.stack(found, dim=1)

    def scores(self, rows: Tensor, x: Tensor) -> Tensor:
        """Numbers `[p, n, 1 + c]` for a solver's `rows` `[p, n, width]` at the points `[p, d]`.

        Their means estimate the objective and the constraints, and their spread gives the errors.
        """
        if self._combine is not None:
            return self.combined_scores(rows, x)
        columns = zip(self.risks, rows.unbind(dim=2), strict=True)
        return torch.stack([scores(risk, column) for risk, column in columns], dim=2)

    def combined_scores(self, rows: Tensor, x: Tensor) -> Tensor:
        """Those of `combine`, by the delta method to second order.

        A good fit has no slope in the means, so its bias and its error both come from the bend.
        """
        means = rows.nanmean(dim=1)
        count = rows[..., :1].isfinite().sum(dim=1, keepdim=True)
        deviations = rows - means[:, None]
        values, weights, _ = self.linearised(means, x)
        linear = deviations @ weights.mT
        generator = torch.Generator().manual_seed(0)
        pairs = (count * (count - 1)).clamp(min=1).double()
        # Errors with the covariance of the means, which many rows give with few numbers.
        root = torch.linalg.qr(deviations.nan_to_num().clamp(-1e150, 1e150)).R / pairs.sqrt()
        draws = torch.randn(max(BEND_DRAWS, 2 * root.shape[1]), root.shape[1], generator=generator)
        errors = torch.linalg.qr(draws.double()).Q * math.sqrt(len(draws)) @ root
        around = means[:, None] + torch.cat([errors, -errors], dim=1)
        ends = self.of_means(around.flatten(0, 1), x.repeat_interleave(around.shape[1], dim=0))
        bends = ends.view(len(x), 2, len(draws), -1).mean(dim=1) - values[:, None]
        bias = bends.nanmean(dim=1, keepdim=True).nan_to_num()
        bent = (bends - bias).square().nanmean(dim=1, keepdim=True).nan_to_num()
        straight = linear.square().nansum(dim=1, keepdim=True) / pairs
        return values[:, None] - bias + linear * (1 + (bent / straight).nan_to_num(0, 0)).sqrt()


def output_names(constraints: int, outputs: int | None = None) -> list[str]:
    """What tables and messages call the numbers of a row."""
    if outputs is not None:
        return [f"output[{i}]" for i in range(outputs)]
    return ["value", *(f"constraint[{i}]" for i in range(constraints))]
