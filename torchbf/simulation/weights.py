"""A network's weights as a problem's variables."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from ..definition.modes import plain_tensors
from . import trees
from .tying import slots, span

# A weight's scale is this share of the size of its tensor's entries.
SCALE_SHARE = 0.5

# Torch swaps a call's weights into the module itself. One lock serves all, as modules share layers.
_in_use = threading.RLock()


class Weights:
    """The parameters of `module` that require a gradient, as one vector of `d` variables.

    Frozen parameters and buffers keep the module's values. Weights that are tied, as one
    parameter or by their memory, count once. Calls from several threads take turns.

    Example:
        >>> weights = Weights(policy)
        >>> def cost(x, states):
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
        with _in_use:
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

    def __call__(self, x: Any, /, *inputs: Any, **options: Any) -> Any:
        """The module's output with the weights `x`, in evaluation mode.

        Args:
            x: `[m, d]`, so that row i of the output is the module's, with the weights `x[i]`, for
                row i of each input. Or `[d]`, for one ordinary call.
            inputs: Tensors `[m, ...]`, or tuples or dicts of them. They are moved to the module's
                device and, if they are floating-point, to its dtype.
            options: Passed to the module as they are, the same for all rows.
        """

        def forward(parameters: dict[str, Tensor], inputs: tuple[Any, ...]) -> Any:
            placed = {place: parameters[name] for place, name in self._places.items()}
            return torch.func.functional_call(
                self.module, placed, inputs, options, tie_weights=False
            )

        with _in_use, _borrowed(self.module):
            parameters = self.decode(x)
            first = parameters[self._first]
            inputs = trees.apply(lambda leaf: _placed(leaf, first), inputs)
            if first.ndim == self._slots[self._first].ndim:
                return forward(parameters, inputs)
            try:
                return torch.func.vmap(forward)(parameters, inputs)
            except (RuntimeError, ValueError, IndexError) as error:
                error.add_note(
                    f"Each input must be a tensor of {len(first)} rows, like x, and the module is "
                    "given one row of it. If it needs a batch, pass input[:, None]. If torch.vmap "
                    "cannot run it, as with nn.LSTM, call weights(x[i], input[i]) for each row."
                )
                raise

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
        with _in_use:
            return {name: self._decoded(name, x) for name in self._slots}

    def load(self, x: Any) -> None:
        """Copy the weights `x` `[d]`, such as `result.x`, into the module."""
        with _in_use, torch.no_grad():
            for name, value in self.decode(checks.vector("x", x)).items():
                _tensor(self.module, name).copy_(value)

    def _decoded(self, name: str, x: Tensor) -> Tensor:
        own, tensor = self._slots[name], _tensor(self.module, name)
        if (whole := self._spans[name]) is not None:
            return x[..., whole].reshape(x.shape[:-1] + own.shape).to(tensor)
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


def _placed(leaf: Any, parameter: Tensor) -> Any:
    if not isinstance(leaf, Tensor):
        return leaf
    return leaf.to(parameter if leaf.is_floating_point() else parameter.device)


@contextmanager
def _borrowed(module: nn.Module) -> Iterator[None]:
    """Put `module` in evaluation mode, and afterwards undo what running it did to its state.

    Dropout, running statistics or a state kept from call to call would make a row depend on more
    than its `x` and `xi`. Pruning, for one, leaves a tensor of each call among the attributes.
    """
    before = [(layer, dict(vars(layer))) for layer in module.modules()]
    copies = {id(buffer): buffer.clone() for buffer in module.buffers()}
    try:
        for layer, _ in before:
            buffers = {name: copies.get(id(each)) for name, each in layer._buffers.items()}
            # Not `eval()`, which some layers override to change their weights.
            vars(layer).update(training=False, _buffers=buffers)
        yield
    finally:
        for layer, attributes in before:
            for name in vars(layer).keys() - attributes.keys():
                del vars(layer)[name]
            vars(layer).update(attributes)
