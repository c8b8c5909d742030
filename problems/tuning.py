"""Tuning scikit-learn's models on the data that ships with it, with ladders of epochs or of rows.

The value is the loss on held-out rows. A replication's seed sets the weights and the order of the
rows, and the split is fixed. No start is given.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from torchbf import Benchmark, Choice, Space, checks, rowwise

# Each level trains a third as much as the one above, as in Hyperband.
EFFORTS = (27, 9, 3, 1)
TRAINING_ROWS = 300

NETWORK = {
    "rate": (1e-5, 1, "log"),
    "decay": (1e-6, 10, "log"),
    "width": (4, 64, "int", "log"),
    "depth": (1, 3, "int"),
    "activation": Choice("logistic", "tanh", "relu"),
    "solver": Choice("sgd", "adam"),
}
Split = tuple[Any, Any, Any, Any]


def _network(kind: str, settings: dict[str, Any], seed: int, epochs: int) -> Any:
    return getattr(_sklearn("neural_network"), kind)(
        hidden_layer_sizes=[settings["width"]] * settings["depth"],
        activation=settings["activation"],
        solver=settings["solver"],
        alpha=settings["decay"],
        batch_size=settings.get("batch", 64),
        learning_rate_init=settings["rate"],
        max_iter=epochs,
        n_iter_no_change=epochs,
        random_state=seed,
    )


def digits_network(settings: dict[str, Any], seed: int, effort: int) -> float:
    """The log loss of a classifier of digits after so many epochs."""
    return _log_loss(_network("MLPClassifier", settings, seed, effort), _split("digits"))


def diabetes_network(settings: dict[str, Any], seed: int, effort: int) -> float:
    """The squared error of a regressor of standardised targets after so many epochs."""
    x, y, held_x, held_y = _split("diabetes")
    model = _network("MLPRegressor", settings, seed, effort).fit(x, (y - y.mean()) / y.std())
    return float(np.mean((model.predict(held_x) - (held_y - y.mean()) / y.std()) ** 2))


def cancer_boosting(settings: dict[str, Any], seed: int, effort: int) -> float:
    """The log loss of gradient-boosted trees after twice so many rounds."""
    boosting = _sklearn("ensemble").GradientBoostingClassifier
    return _log_loss(
        boosting(n_estimators=2 * effort, random_state=seed, **settings), _split("breast_cancer")
    )


def digits_kernel(settings: dict[str, Any], seed: int, effort: int) -> float:
    """The squared error of kernel ridge regression on digits, from 20 rows for each effort."""
    x, y, held_x, held_y = _split("digits", 900)
    rows, targets = np.random.default_rng(seed).permutation(len(x))[: 20 * effort], np.eye(10)
    model = _sklearn("kernel_ridge").KernelRidge(**settings).fit(x[rows], targets[y[rows]])
    return float(((model.predict(held_x) - targets[held_y]) ** 2).sum(axis=1).mean())


MODELS: dict[str, tuple[Callable[[dict[str, Any], int, int], float], dict[str, Any]]] = {
    "digits-network": (digits_network, NETWORK | {"batch": (32, 256, "int", "log")}),
    "diabetes-network": (diabetes_network, NETWORK),
    "cancer-boosting": (
        cancer_boosting,
        {
            "learning_rate": (1e-3, 3, "log"),
            "max_depth": (1, 8, "int"),
            "min_samples_leaf": (1, 140, "int", "log"),
            "subsample": (0.1, 1),
            "max_features": (0.03, 1, "log"),
            "loss": Choice("log_loss", "exponential"),
        },
    ),
    "digits-kernel": (
        digits_kernel,
        {
            "kernel": Choice("sigmoid", "poly", "rbf", "laplacian"),
            "alpha": (1e-6, 1e3, "log"),
            "gamma": (1e-6, 10, "log"),
            "degree": (1, 5, "int"),
            "coef0": (0, 3),
        },
    ),
}


def build(name: str) -> Benchmark:
    """One of `MODELS`, with a budget of 40 full trainings."""
    space = Space(**MODELS[name][1])
    high, *lows = (rowwise(partial(_train, name, space, effort)) for effort in EFFORTS)
    costs = [effort / EFFORTS[0] for effort in EFFORTS[1:]]
    return Benchmark(high, lows, low_cost=costs, space=space, budget=40)


BUILDERS: dict[str, Callable[..., Benchmark]] = {name: partial(build, name) for name in MODELS}
SET_ASIDE: tuple[str, ...] = ("cancer-boosting", "digits-kernel")


def _train(name: str, space: Space, effort: int, x: Any, seed: int) -> float:
    with warnings.catch_warnings(action="ignore"):
        try:
            return MODELS[name][0](space.decode(x), seed, effort)
        except ValueError as error:
            if "finite" not in str(error) and "NaN" not in str(error):
                raise
            return math.nan  # The training has diverged.


def _log_loss(model: Any, split: Split) -> float:
    x, y, held_x, held_y = split
    chances = model.fit(x, y).predict_proba(held_x)[np.arange(len(held_y)), held_y]
    return float(-np.log(chances.clip(min=1e-15)).mean())


@cache
def _split(name: str, rows: int = TRAINING_ROWS) -> Split:
    """Standardised inputs and their targets: so many `rows` to train on, and up to 400 others."""
    x, y = getattr(_sklearn("datasets"), f"load_{name}")(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(x))[: rows + 400]
    x = x / 16 if name == "digits" else (x - x.mean(axis=0)) / x.std(axis=0)
    return x[order[:rows]], y[order[:rows]], x[order[rows:]], y[order[rows:]]


def _sklearn(module: str) -> Any:
    return checks.optional(f"sklearn.{module}", "this problem", extra="tuning")
