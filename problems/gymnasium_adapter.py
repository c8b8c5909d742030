"""A Gymnasium environment under a parametric policy, as a torchbf problem."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchbf import Benchmark, checks

Point = npt.NDArray[np.float64]
Policy = Callable[[Point, Any], Any]

LOW_SHARE = 0.3
TRIAL_STEPS = 10


def from_gymnasium(
    environment: str | Callable[[], Any],
    policy: Policy,
    *,
    x0: Any,
    steps: int | None = None,
    low_steps: int | None = None,
    low_cost: float | None = None,
    budget: float | None = None,
    **arguments: Any,
) -> Benchmark:
    """Maximise the mean return of an episode over the parameters of a policy.

    A replication is one episode from `reset(seed=...)`. The low fidelity is the return of its
    first `low_steps` steps. A few steps are played at once, to check that episodes repeat.

    Args:
        environment: An id such as `"Pendulum-v1"`, or a function that makes a new environment.
        policy: `policy(x, observation)` gives the action, where `x` is a NumPy array `[d]`.
            It keeps no state and draws no random numbers.
        x0: The parameters to start from.
        steps: The most steps in an episode. By default the environment's time limit.
        low_steps: The same for the low fidelity; 30% of `steps` by default, and 0 for none.
        low_cost: By default `low_steps / steps` of `high_cost`. Give more if episodes end early.
        budget: The usual budget. By default 100 episodes a variable.
        arguments: Those of `Benchmark`, such as `lower`, `upper`, `scale` and `crn`.
    """
    if not callable(policy):
        raise TypeError(f"policy must be a function of x and an observation, not {policy!r}")
    if taken := sorted(arguments.keys() & {"high", "low", "both", "sample"}):
        raise TypeError(f"the episodes are the simulators and take seeds; leave out {taken[0]}")
    x0 = checks.vector("x0", x0)
    make, steps, name = _resolve(environment, steps)
    if low_steps is None:
        low_steps = int(LOW_SHARE * steps)
    if (low_steps := checks.whole("low_steps", low_steps, minimum=0)) >= steps:
        raise ValueError(
            f"low_steps must be below steps = {steps}, not {low_steps}; 0 means no low fidelity"
        )
    episodes = _Episodes(make, policy)
    episodes.check(x0.numpy().copy(), min(steps, TRIAL_STEPS))
    high_cost = checks.positive("high_cost", arguments.get("high_cost", 1))
    if low_steps:
        arguments |= {
            "low": partial(episodes.returns, low_steps),
            "both": partial(episodes.long_and_short, steps, low_steps),
            "low_cost": high_cost * low_steps / steps if low_cost is None else low_cost,
        }
    return Benchmark(
        partial(episodes.returns, steps),
        x0=x0,
        budget=100 * len(x0) * high_cost if budget is None else budget,
        **{"maximize": True, "name": name, **arguments},
    )


class _Episodes:
    """Plays episodes on environments that are reused, each by one thread at a time."""

    def __init__(self, make: Callable[[], Any], policy: Policy) -> None:
        self._make, self._policy = make, policy
        self._idle: list[Any] = []

    def returns(self, steps: int, x: Tensor, seeds: Tensor) -> Tensor:
        """The returns `[m]` of episodes of at most `steps` steps."""
        return self.long_and_short(steps, 0, x, seeds)[0]

    def long_and_short(
        self, steps: int, low_steps: int, x: Tensor, seeds: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same, and the returns of their first `low_steps` steps."""
        sums = np.empty((2, len(x)))
        rows = zip(x.detach().cpu().double().numpy(), seeds.tolist(), strict=True)
        with self._borrowed() as env:
            for i, (point, seed) in enumerate(rows):
                rewards, _ = self._play(env, point.copy(), seed, steps)
                sums[:, i] = sum(rewards), sum(rewards[:low_steps])
        return torch.from_numpy(sums[0]), torch.from_numpy(sums[1])

    def check(self, x: Point, steps: int) -> None:
        """Refuse a policy that does not fit, and episodes that depend on earlier ones."""
        with self._borrowed() as env:
            try:
                first, _, again = (self._play(env, x.copy(), seed, steps) for seed in (0, 1, 0))
            except Exception as error:
                raise ValueError(
                    f"a trial episode at x0 raised {error!r}; policy(x, observation) must take "
                    f"{len(x)} parameters and an observation in {env.observation_space}, and "
                    f"return an action in {env.action_space}"
                ) from error
        try:
            np.testing.assert_equal(first, again)
        except AssertionError:
            raise ValueError(
                "two episodes with the same x and seed differ; let the environment draw from its "
                "np_random alone, and keep random numbers and running state (such as that of "
                "NormalizeObservation) out of the policy and the wrappers"
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        # Physics engines do not pickle. A copy makes environments of its own.
        return vars(self) | {"_idle": []}

    def _play(self, env: Any, x: Point, seed: int, steps: int) -> tuple[list[float], Any]:
        """An episode's rewards and its last observation."""
        observation, _ = env.reset(seed=seed)
        rewards = []
        for _ in range(steps):
            observation, reward, terminated, truncated, _ = env.step(self._policy(x, observation))
            rewards.append(float(reward))
            if terminated or truncated:
                break
        return rewards, observation

    @contextmanager
    def _borrowed(self) -> Iterator[Any]:
        try:
            env = self._idle.pop()
        except IndexError:
            env = self._make()
        try:
            yield env
        except BaseException:
            env.close()  # It may have been left in the middle of a step.
            raise
        self._idle.append(env)


def _resolve(environment: Any, steps: int | None) -> tuple[Callable[[], Any], int, str]:
    """How to make the environment, the length of an episode, and a name."""
    gymnasium = checks.optional("gymnasium", "a Gymnasium problem", extra="control")
    with closing(_example(gymnasium, environment)) as env:
        spec, name = env.spec, type(env.unwrapped).__name__
    limit = None if spec is None else spec.max_episode_steps
    if steps is None and limit is None:
        raise ValueError(f"{name} states no time limit; give steps, the most in an episode")
    steps = checks.whole("steps", limit if steps is None else steps)
    if isinstance(environment, str):
        # The spec, since another process may not have registered the id.
        make = partial(gymnasium.make, spec, max_episode_steps=steps, disable_env_checker=True)
        return make, steps, spec.id
    if limit is not None and steps > limit:
        raise ValueError(
            f"steps = {steps} is beyond the environment's time limit of {limit}; "
            f"make it with max_episode_steps={steps}"
        )
    return environment, steps, name if spec is None else spec.id


def _example(gymnasium: Any, environment: Any) -> Any:
    if isinstance(environment, str):
        try:
            return gymnasium.make(environment, disable_env_checker=True)
        except gymnasium.error.UnregisteredEnv as error:
            raise ValueError(f"{error} gymnasium.pprint_registry() lists the ids.") from error
    if not callable(environment):
        raise TypeError(
            "environment must be an id, or a function that makes a new environment such as "
            f"lambda: gymnasium.make('Pendulum-v1', g=9.81), not {environment!r}"
        )
    if not isinstance(env := environment(), gymnasium.Env):
        raise TypeError(f"environment() must return one gymnasium.Env, not {env!r}")
    with closing(environment()) as other:
        if other.unwrapped is env.unwrapped:
            raise ValueError(
                "environment() returned the same environment twice, which threads cannot share; "
                "make a new one inside the function"
            )
    return env
