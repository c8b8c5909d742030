"""Keeping a caller's default device and inference mode out of torchbf's own tensors."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Within this, new tensors are on the CPU, and autograd may use them later."""
    with ExitStack() as stack:
        # In torch 2.4, `get_default_device` overlooks a caller's `with torch.device(...)`.
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())  # Leaving inference mode turns autograd on.
        yield
