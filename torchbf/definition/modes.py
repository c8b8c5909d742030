"""Keeping a caller's default device and inference mode out of torchbf's own tensors."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch

# The default device and the inference mode that `plain_tensors` has put aside, if any.
_aside: ContextVar[tuple[torch.device, bool] | None] = ContextVar("aside", default=None)


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Within this, new tensors are on the CPU, and autograd may use them later."""
    # In torch 2.4, `get_default_device` overlooks a caller's `with torch.device(...)`.
    device, inference = torch.empty(0).device, torch.is_inference_mode_enabled()
    with ExitStack() as stack:
        if device.type != "cpu" or inference:
            stack.callback(_aside.reset, _aside.set((device, inference)))
        if device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if inference:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())  # Leaving inference mode turns autograd on.
        yield


@contextmanager
def callers_tensors() -> Iterator[None]:
    """Undo any `plain_tensors`, so that a user's code runs as the user has set torch up."""
    with ExitStack() as stack:
        if (aside := _aside.get()) is not None:
            stack.callback(_aside.reset, _aside.set(None))
            stack.enter_context(aside[0])
            stack.enter_context(torch.inference_mode() if aside[1] else ExitStack())
        yield
