"""Which variable each entry of a module's tensors is, where tensors may share their memory."""

from collections import defaultdict

import torch
from torch import Tensor, nn


def slots(module: nn.Module, trainable: dict[str, nn.Parameter]) -> dict[str, Tensor]:
    """The index in `x` of each entry, by the tensor's name.

    That covers the `trainable` parameters, and any other tensor that shares memory with them.
    Those of its entries that share none have the index -1.
    """
    others = dict(module.named_parameters()) | dict(module.named_buffers())
    tensors = {**trainable, **others}
    sharing = defaultdict(list)
    for name, tensor in tensors.items():
        if tensor.layout == torch.strided and tensor.numel():
            sharing[tensor.device, tensor.dtype, tensor.untyped_storage().data_ptr()].append(name)
    tables: dict[str, Tensor] = {}
    for names in sharing.values():
        if names[0] in trainable:
            first = tensors[names[0]]
            size = first.untyped_storage().nbytes() // first.element_size()
            tables |= dict.fromkeys(names, torch.full((size,), -1))

    found, count = {}, 0
    for name, tensor in tensors.items():
        if (table := tables.get(name)) is None:
            continue
        addresses = torch.arange(len(table)).as_strided(
            tensor.shape, tensor.stride(), tensor.storage_offset()
        )
        if name in trainable:
            new = addresses[table[addresses] < 0]
            table[new] = torch.arange(count, count := count + len(new))
        if (table[addresses] >= 0).any():
            found[name] = table[addresses]
    return found


def span(own: Tensor) -> slice | None:
    """A tensor's slots as a slice of `x`, if they are consecutive."""
    first = int(own.flatten()[0])
    consecutive = first >= 0 and own.flatten().equal(torch.arange(first, first + own.numel()))
    return slice(first, first + own.numel()) if consecutive else None
