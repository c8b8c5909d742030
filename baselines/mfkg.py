"""BoTorch's cost-aware multi-fidelity knowledge gradient (Wu et al., 2019)."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from botorch.acquisition import qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import GenericCostAwareUtility, InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.model import Model
from botorch.optim import optimize_acqf_mixed
from torch import Tensor

from torchbf import Task, checks

from .bayesian import BayesianSolver, Choice, ModelFactory
from .gp import unit_cube

MAX_FANTASIES = 1024


def multi_fidelity_gp(inputs: Tensor, means: Tensor, variances: Tensor | None) -> Model:
    return SingleTaskMultiFidelityGP(
        inputs, means, variances, data_fidelities=[inputs.shape[1] - 1]
    )


def gain_per_cost(cost: Model) -> GenericCostAwareUtility:
    """The mean gain over the fantasies, divided by the cost, as Wu et al. define it.

    BoTorch's utility divides each gain by the cost but multiplies each loss by it. Given single
    fantasies, it rates a cheap observation by their spread, even if it teaches nothing.
    """
    weigh = InverseCostWeightedUtility(cost)
    return GenericCostAwareUtility(lambda x, gains: weigh(x, gains.mean(dim=0, keepdim=True)))


@dataclass(frozen=True, kw_only=True)
class MFKG(BayesianSolver):
    """Simulates the one point and fidelity that teach the most about the optimum for their cost.

    Attributes:
        fantasies: Imagined outcomes for each value of the knowledge gradient; at least 2.
    """

    name: ClassVar[str] = "botorch-mfkg"
    # The knowledge gradient is optimised over a further point for each fantasy.
    _max_variables: ClassVar[int] = 200

    model: ModelFactory = multi_fidelity_gp
    fantasies: int = 32
    restarts: int = 4
    raw_samples: int = 128

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("fantasies", self.fantasies, 2, MAX_FANTASIES)

    def choose(self, task: Task, model: Model, best: Tensor) -> Choice:
        column, levels, low_share = task.dim, [1.0], 1.0
        if task.low_cost is not None:
            levels.append(0.0)
            low_share = (
                self.low_replications * task.low_cost / (self.high_replications * task.high_cost)
            )
        cost = AffineFidelityCostModel({column: 1 - low_share}, fixed_cost=low_share)
        gain = qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=self.fantasies,
            current_value=best,
            cost_aware_utility=gain_per_cost(cost),
            project=partial(
                project_to_target_fidelity, target_fidelities={column: 1.0}, d=column + 1
            ),
        )
        point, _ = optimize_acqf_mixed(
            gain,
            unit_cube(task.dim + 1),
            q=1,
            num_restarts=self.restarts,
            raw_samples=self.raw_samples,
            fixed_features_list=[{column: level} for level in levels],
            options={
                "maxiter": 50,
                "num_inner_restarts": self.restarts,
                "raw_inner_samples": self.raw_samples,
            },
            retry_on_optimization_warning=False,
        )
        is_high = point[:, -1] > 0.5
        return Choice(high=point[is_high, :-1], low=point[~is_high, :-1])
