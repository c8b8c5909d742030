"""A network's weights as a problem's variables."""

import math
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from ..definition.modes import plain_tensors
from . import lending, trees
from .lending import Loan, borrowed, in_use
from .tying import slots, span

# A weight's scale is this share of the size of its tensor's entries.
SCALE_SHARE = 0.5


class Weights:
    """The parameters of `module` that require a gradient, as one vector of `d` variables.

    Frozen parameters and buffers keep the module's values. Weights that are tied, as one
    parameter or by their memory, count once. Calls from several threads take turns.

    Example:
        >>> weights = Weights(policy)
        >>> @pointwise
        ... def cost(x, states):
        ...     return (weights(x, states) - 1).square().sum(dim=1)
        >>> problem = Problem(cost, sample=sample, x0=weights.x0, scale=weights.scale)
        >>> weights.load(minimize(problem, 10_000, batch=256).x)

    Attributes:
        module: The network itself, not a copy. Only `load` changes it.
        x0: Its weights when this was made, `[d]`, float64 on the CPU.
        scale: For `Problem`, `[d]`: half the root mean square of each weight's tensor, or half of
            1/√n for a layer of n inputs if that is more.
    """

    @plain_tensors()
    def __init__(self, module: nn.Module) -> None:
        with in_use:
            parameters = _trainable(module)
            self.module, self._slots = module, slots(module, parameters)
            self._places = _places(module, list(self._slots))
            size = 1 + max(int(each.max()) for each in self._slots.values())
            self.x0, self.scale = torch.empty(2, size, dtype=torch.float64).unbind()
            for name, parameter in reversed(parameters.items()):
                values, own = checks.as_float64(parameter), self._slots[name]
                self.x0[own], self.scale[own] = values, _scale(module, name, values)
            self._first = next(iter(parameters))
            self._spans = {name: span(each) for name, each in self._slots.items()}
            ends = (end for each in self._spans.values() if each for end in (each.start, each.stop))
            self._pieces = list(pairwise(sorted({0, size, *ends})))

    def __call__(self, x: Any, /, *inputs: Any, **options: Any) -> Any:
        """The module's output with the weights `x`, in evaluation mode.

        Args:
            x: `[d]`, for one ordinary call, as in a `pointwise` simulator. Or `[m, d]`, so that
                row i of the output is the module's, with the weights `x[i]`, for row i of each
                input.
            inputs: Tensors `[m, ...]`, or tuples or dicts of them. They are moved to the module's
                device and, if they are floating-point, to its dtype.
            options: Passed to the module as they are, the same for all rows.
        """
        loan = lending.current.get() or Loan(False, ExitStack())
        if loan.lasting and isinstance(x, Tensor) and x.ndim == 1 and not loan.guarding:
            base = x if x._base is None else x._base
            key = id(base), x.storage_offset(), x.stride(), x._version, torch.is_grad_enabled()
            if self not in loan.held:
                loan.stack.enter_context(in_use)
                parameters = self.decode(x)
                loan.stack.enter_context(borrowed(self.module, self._placed(parameters)))
                loan.held[self] = key, parameters[self._first], base
            if key == loan.held[self][0]:
                return self.module(*_like(loan.held[self][1], inputs), **options)
        guarding, loan.guarding = loan.guarding, False
        loan.passing.add(self.module)
        try:
            with in_use:
                return self._in_passing(self.decode(x), inputs, options)
        finally:
            loan.guarding = guarding

    def decode(self, x: Any) -> dict[str, Tensor]:
        """The parameters by name, each in its own dtype and on its own device.

        For `x` `[m, d]` rather than `[d]`, each has a first axis of m.
        """
        x = x if isinstance(x, Tensor) else checks.as_float64(x)
        if x.ndim > 2 or x.shape[-1:] != self.x0.shape:
            raise ValueError(
                f"x must have one entry for each of the {len(self.x0)} trainable weights, or be "
                f"rows of that many, but has shape {list(x.shape)}"
            )
        # The backward pass of one split fills one tensor like x, and that of each slice another.
        parts = x.split([stop - start for start, stop in self._pieces], dim=-1)
        pieces = dict(zip(self._pieces, parts, strict=True))
        with in_use:
            return {name: self._decoded(name, x, pieces) for name in self._slots}

    def load(self, x: Any) -> None:
        """Copy the weights `x` `[d]`, such as `result.x`, into the module."""
        with in_use, torch.no_grad():
            for name, value in self.decode(checks.vector("x", x)).items():
                _tensor(self.module, name).copy_(value)

    def _in_passing(self, parameters: dict[str, Tensor], inputs: Any, options: Any) -> Any:
        """One call, after which the module has its own weights again."""

        def forward(parameters: dict[str, Tensor], inputs: tuple[Any, ...]) -> Any:
            with borrowed(self.module, self._placed(parameters)):
                return self.module(*inputs, **options)

        first = parameters[self._first]
        if first.ndim == self._slots[self._first].ndim:
            return forward(parameters, _like(first, inputs))
        # Under vmap, attention cannot see that a gradient is wanted, and takes a path without one.
        fast = torch.backends.mha.get_fastpath_enabled()
        try:
            torch.backends.mha.set_fastpath_enabled(False)
            return torch.func.vmap(forward)(parameters, _like(first, inputs))
        except (RuntimeError, ValueError, IndexError) as error:
            error.add_note(
                f"Each input must be a tensor of {len(first)} rows, like x, and the module is "
                "given one row of it. If it needs a batch, or torch.vmap cannot run it, as with "
                "nn.LSTM, use pointwise, or call weights(x[i], input[i]) for each row."
            )
            raise
        finally:
            torch.backends.mha.set_fastpath_enabled(fast)

    def _placed(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        return {place: parameters[name] for place, name in self._places.items()}

    def _decoded(self, name: str, x: Tensor, pieces: dict[tuple[int, int], Tensor]) -> Tensor:
        own, tensor = self._slots[name], _tensor(self.module, name)
        if (whole := self._spans[name]) is not None:
            piece = pieces.get((whole.start, whole.stop))
            return (
                (x[..., whole] if piece is None else piece)
                .reshape(x.shape[:-1] + own.shape)
                .to(tensor)
            )
        values = x[..., own.clamp(min=0).to(x.device)].to(tensor)
        return values.where((own >= 0).to(tensor.device), tensor.detach())


def _trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, not {module!r}")
    found = {name: each for name, each in module.named_parameters() if each.requires_grad}
    for name, parameter in found.items():
        if isinstance(parameter, nn.UninitializedParameter) or parameter.is_meta:
            raise ValueError(
                f"{name} has no values yet; call a lazy module once, or load the weights, first"
            )
        if parameter.is_complex() or not parameter.isfinite().all():
            raise ValueError(
                f"{name} must hold real, finite numbers; reset it, or freeze it with "
                "requires_grad_(False)"
            )
    if not (found := {name: each for name, each in found.items() if each.numel()}):
        raise ValueError(
            "the module has no parameter that requires a gradient; call requires_grad_() on "
            "those that are to be tuned"
        )
    return found


def _tensor(module: nn.Module, name: str) -> Tensor:
    """A parameter or a buffer."""
    path, _, last = name.rpartition(".")
    tensor: Tensor = getattr(module.get_submodule(path), last)
    return tensor


def _places(module: nn.Module, wanted: list[str]) -> dict[str, str]:
    """Each attribute that holds one of the `wanted` tensors, with that tensor's name.

    Torch's own tying lists a layer that is used twice under both paths, and then fails to give it
    its parameters back.
    """
    names = {id(_tensor(module, name)): name for name in wanted}
    return {
        place: names[id(each)]
        for path, layer in module.named_modules()
        for listing in (layer.named_parameters, layer.named_buffers)
        for place, each in listing(path, recurse=False, remove_duplicate=False)
        if id(each) in names
    }


def _scale(module: nn.Module, name: str, values: Tensor) -> float:
    """The scale of the parameter `name`, whose entries are `values`."""
    parameter, layer = module.get_parameter(name), module.get_submodule(name.rpartition(".")[0])
    # A bias goes by the weights beside it.
    tensors = [parameter, *layer.parameters(recurse=False)]
    fan_in = next((math.prod(each.shape[1:]) for each in tensors if each.ndim > 1), 1)
    # Weights of this size carry inputs of size 1 to outputs of size 1. Smaller ones, as in a last
    # layer that starts at or near 0, say nothing of how far they have to move.
    least = max(fan_in, 1) ** -0.5
    return SCALE_SHARE * max(float(values.square().mean().sqrt()), least)


def _like(parameter: Tensor, inputs: Any) -> Any:
    """`inputs` on the `parameter`'s device and, if they are real, in its dtype."""

    def moved(leaf: Any) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf
        return leaf.to(parameter if leaf.is_floating_point() else parameter.device)

    return trees.apply(moved, inputs)
