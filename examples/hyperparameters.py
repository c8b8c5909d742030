"""Tune a small network on scikit-learn's digits. Fewer epochs make a ladder of fidelities.

Needs `pip install scikit-learn tensorboard`. Watch with `tensorboard --logdir output/digits`.
"""

from functools import partial

import torch
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy
from torch.utils.tensorboard import SummaryWriter

import torchbf

SPACE = torchbf.Space(lr=(1e-3, 1, "log"), momentum=(0, 0.95), decay=(1e-6, 1e-1, "log"))
DIGITS = load_digits()
IMAGES, LABELS = torch.tensor(DIGITS.data / 16, dtype=torch.float32), torch.tensor(DIGITS.target)


def train(x, seed, epochs):
    """The held-out loss. The seed sets the split, weights and batch order."""
    settings, generator = SPACE.decode(x), torch.Generator().manual_seed(seed)
    training, held_out = torch.randperm(len(IMAGES), generator=generator).split(1280)
    first = (torch.randn(64, 32, generator=generator) / 8).requires_grad_()
    second = (torch.randn(32, 10, generator=generator) / 6).requires_grad_()

    def loss(rows):
        return cross_entropy((IMAGES[rows] @ first).relu() @ second, LABELS[rows])

    sgd = torch.optim.SGD(
        [first, second], settings["lr"], settings["momentum"], weight_decay=settings["decay"]
    )
    for _ in range(epochs):
        for rows in training[torch.randperm(len(training), generator=generator)].split(128):
            sgd.zero_grad()
            loss(rows).backward()
            sgd.step()
    return loss(held_out).item()  # A run that diverges gives NaN, which counts as a failure.


def main(budget=40, workers=2, logs="output/digits"):
    high, *lows = (
        torchbf.rowwise(partial(train, epochs=epochs), workers=workers) for epochs in (27, 9, 3)
    )
    problem = torchbf.Problem(high, lows, low_cost=[9 / 27, 3 / 27], space=SPACE, name="digits")
    with SummaryWriter(logs) as board:

        def log(record):
            for name, value in {"loss": record.fun, **record.params}.items():
                board.add_scalar(name, value, round(record.cost))

        # Each worker gets its next training as soon as it is free.
        result = torchbf.minimize(problem, budget, seed=0, callback=log, asynchronous=True)
    print(result)
    return result


if __name__ == "__main__":
    main()
