"""Putting other weights into a module for a while, and keeping a backward pass from its own.

A checkpointed layer or an adjoint solver runs the module again in the backward pass. It must then
find the weights that it ran with, or be refused.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

# A call's weights go into the module itself. One lock serves all, as modules share layers.
in_use = threading.RLock()


class Loan:
    """The modules that one call of a simulator has run.

    Attributes:
        lasting: Whether a module keeps the first weights that it is given until the call ends.
        held: What each such module was given.
        passing: The modules that have run with weights which they no longer hold.
        guarding: Whether reading those modules' parameters is refused.
    """

    def __init__(self, lasting: bool, stack: ExitStack) -> None:
        self.lasting, self.stack = lasting, stack
        self.held: dict[object, Any] = {}
        self.passing: set[nn.Module] = set()
        self.guarding = False

    @contextmanager
    def backward(self) -> Iterator[None]:
        if not (self.passing or self.held):
            yield
            return
        layers = {layer: layer._parameters for each in self.passing for layer in each.modules()}
        # The pass stays in this thread, which has the lock.
        with in_use, torch.autograd.set_multithreading_enabled(False):
            try:
                for layer, parameters in layers.items():
                    layer._parameters = _Guarded(parameters, self)
                self.guarding = True
                yield
            finally:
                self.guarding = False
                for layer, parameters in layers.items():
                    layer._parameters = parameters


class _Guarded(dict[str, Any]):
    def __init__(self, parameters: Mapping[str, Any], loan: Loan) -> None:
        super().__init__(parameters)
        self._loan = loan

    def __getitem__(self, name: str) -> Any:
        if self._loan.guarding:
            raise ValueError(
                "the backward pass runs the module of a Weights again, as checkpointed layers and "
                "odeint_adjoint do, and would find other weights in it. Make the simulator with "
                "pointwise, and give Weights the same x in each call"
            )
        return super().__getitem__(name)


current: ContextVar[Loan | None] = ContextVar("loan", default=None)


@contextmanager
def lending(lasting: bool) -> Iterator[Loan]:
    with ExitStack() as stack:
        stack.callback(current.reset, current.set(loan := Loan(lasting, stack)))
        yield loan


@contextmanager
def borrowed(module: nn.Module, tensors: Mapping[str, Tensor]) -> Iterator[None]:
    """Give `module` the `tensors` by name, in evaluation mode, and afterwards undo all it did.

    Dropout, running statistics or a state kept from call to call would make a row depend on more
    than its `x` and `xi`. Pruning, for one, leaves a tensor of each call among the attributes.
    """
    with in_use:
        before = [(layer, dict(vars(layer))) for layer in module.modules()]
        copies = {id(buffer): buffer.clone() for buffer in module.buffers()}
        try:
            for layer, _ in before:
                buffers = {name: copies.get(id(each)) for name, each in layer._buffers.items()}
                # Not `eval()`, which some layers override to change their weights.
                vars(layer).update(training=False, _buffers=buffers)
            with torch.nn.utils.stateless._reparametrize_module(module, dict(tensors)):
                yield
        finally:
            for layer, attributes in before:
                for name in vars(layer).keys() - attributes.keys():
                    del vars(layer)[name]
                vars(layer).update(attributes)
