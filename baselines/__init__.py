"""The methods that people compare against, installed as `torchbf.baselines`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .adam import Adam
    from .annealed import Antithetic, CosineAdam
    from .bads import BADS
    from .bfbo import BFBO
    from .bfsag import BFSAG
    from .catcma import CatCMA
    from .cmaes import CMA
    from .cobyqa import COBYQA
    from .cokriging import CoKriging
    from .fixed_sample import FixedSample
    from .hyperband import Hyperband
    from .mfkg import MFKG
    from .optuna import Optuna
    from .plain_botorch import BoTorch
    from .separable import PGPE, SepCMA

__all__ = [
    "BADS",
    "BFBO",
    "BFSAG",
    "CMA",
    "COBYQA",
    "MFKG",
    "PGPE",
    "Adam",
    "Antithetic",
    "BoTorch",
    "CatCMA",
    "CoKriging",
    "CosineAdam",
    "FixedSample",
    "Hyperband",
    "Optuna",
    "SepCMA",
]

_MODULES = {
    "BoTorch": "plain_botorch",
    "CMA": "cmaes",
    "Antithetic": "annealed",
    "CosineAdam": "annealed",
    "FixedSample": "fixed_sample",
    "PGPE": "separable",
    "SepCMA": "separable",
}


def __getattr__(name: str) -> Any:
    # On demand, because BoTorch takes seconds to import.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES.get(name, name.lower())}", __name__), name)
