"""A network's weights as a problem's variables."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from ..definition.modes import plain_tensors
from . import trees

# A weight's scale is this share of the size of its tensor's entries.
SCALE_SHARE = 0.5


class Weights:
    """The parameters of `module` that require a gradient, as one vector of `d` variables.

    Frozen parameters and buffers keep the module's values, and tied weights count once.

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
        parameters = _trainable(module)
        self.module, self._places = module, _places(module, parameters)
        self._sizes = {name: parameter.numel() for name, parameter in parameters.items()}
        values = {name: checks.as_float64(each).flatten() for name, each in parameters.items()}
        self.x0 = torch.cat(list(values.values()))
        self.scale = torch.cat(
            [torch.full_like(each, _scale(module, name, each)) for name, each in values.items()]
        )

    def __call__(self, x: Any, /, *inputs: Any, **options: Any) -> Any:
        """The module's output with the weights `x`, in evaluation mode.

        Args:
            x: `[m, d]`, so that row i of the output is the module's, with the weights `x[i]`, for
                row i of each input. Or `[d]`, for one ordinary call.
            inputs: Tensors `[m, ...]`, or tuples or dicts of them. They are moved to the module's
                device and, if they are floating-point, to its dtype.
            options: Passed to the module as they are, the same for all rows.
        """
        parameters = self.decode(x)
        name, first = next(iter(parameters.items()))
        inputs = trees.apply(lambda leaf: _placed(leaf, first), inputs)

        def forward(parameters: dict[str, Tensor], inputs: tuple[Any, ...]) -> Any:
            placed = {place: parameters[name] for place, name in self._places.items()}
            return torch.func.functional_call(
                self.module, placed, inputs, options, tie_weights=False
            )

        with _evaluating(self.module):
            if first.ndim == self.module.get_parameter(name).ndim:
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
        decoded = {}
        parts = torch.split(x, list(self._sizes.values()), dim=-1)
        for name, part in zip(self._sizes, parts, strict=True):
            parameter = self.module.get_parameter(name)
            decoded[name] = part.reshape(x.shape[:-1] + parameter.shape).to(parameter)
        return decoded

    def load(self, x: Any) -> None:
        """Copy the weights `x` `[d]`, such as `result.x`, into the module."""
        with torch.no_grad():
            for name, value in self.decode(checks.vector("x", x)).items():
                self.module.get_parameter(name).copy_(value)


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


def _places(module: nn.Module, parameters: dict[str, nn.Parameter]) -> dict[str, str]:
    """Each attribute that holds one of `parameters`, with that parameter's name.

    Torch's own tying lists a layer that is used twice under both paths, and then fails to give it
    its parameters back.
    """
    names = {id(parameter): name for name, parameter in parameters.items()}
    return {
        place: names[id(each)]
        for path, layer in module.named_modules()
        for place, each in layer.named_parameters(path, recurse=False, remove_duplicate=False)
        if id(each) in names
    }


def _scale(module: nn.Module, name: str, values: Tensor) -> float:
    """The scale of the parameter `name`, whose entries are `values` `[n]`."""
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
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Dropout and running statistics would make a row depend on more than its `x` and `xi`."""
    # Not `eval()`, which some layers override to change their weights.
    training = [each for each in module.modules() if each.training]
    for each in training:
        each.training = False
    try:
        yield
    finally:
        for each in training:
            each.training = True
