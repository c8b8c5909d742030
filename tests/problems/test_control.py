"""The Gymnasium adapter and the control problems."""

import math
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
import torch
from torch import nn

import torchbf
from torchbf.problems import control
from torchbf.problems.gymnasium_adapter import from_gymnasium


@pytest.fixture
def gym():
    return pytest.importorskip("gymnasium")


def build(name):
    needs = {"lunar-lander": ["gymnasium", "Box2D", "pygame"], "swing-up-network": []}
    for module in needs.get(name, ["gymnasium"]):
        try:
            torchbf.checks.optional(module, name, extra="control")
        except ImportError as error:
            pytest.skip(str(error))
    return control.BUILDERS[name]()


def damp(x, observation):
    return [-x[0] * observation[1] - x[1] * observation[2]]


def rewards_of(env, policy, seed):
    observation, _ = env.reset(seed=seed)
    rewards, done = [], False
    while not done:
        observation, reward, terminated, truncated, _ = env.step(policy(observation))
        rewards.append(reward)
        done = terminated or truncated
    return rewards


def inputs(problem, n):
    if problem.sample is None:
        return torch.arange(n)
    return problem.sample(n, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("by_id", [True, False])
@pytest.mark.parametrize(
    ("name", "policy", "x", "low_steps"),
    [
        ("Pendulum-v1", damp, [[1, 0.2], [-1, 0.5]], 60),
        ("CartPole-v1", control.balance, [[0, 0, 1, 0], [0.1, 0.2, 1, 0.4]], 150),
    ],
)
def test_returns_are_those_of_a_plain_loop(gym, by_id, name, policy, x, low_steps):
    problem = from_gymnasium(name if by_id else lambda: gym.make(name), policy, x0=x[0])
    x, seeds = torch.tensor(x, dtype=torch.float64), torch.tensor([3, 2**32 - 1])
    episodes = [
        rewards_of(gym.make(name), lambda seen, point=point: policy(point, seen), seed)
        for point, seed in zip(x.numpy(), seeds.tolist(), strict=True)
    ]
    high, low = problem.both(x, seeds)
    assert high.tolist() == pytest.approx([sum(each) for each in episodes])
    assert low.tolist() == pytest.approx([sum(each[:low_steps]) for each in episodes])
    assert torch.equal(problem.high(x, seeds), high)
    assert torch.equal(problem.low(x, seeds), low)
    assert (problem.maximize, problem.name, problem.low_cost) == (True, name, 0.3)


def test_steps_may_pass_the_registered_limit(gym):
    problem = from_gymnasium(
        "CartPole-v1", control.balance, x0=[0.1, 0.2, 1, 0.4], steps=600, low_steps=0
    )
    assert problem.high(problem.x0[None], torch.tensor([0])).item() == 600
    assert problem.low is None


def test_a_factorys_wrappers_are_kept(gym):
    def make():
        return gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda reward: 2.0)

    problem = from_gymnasium(make, damp, x0=[0, 0], steps=7)
    assert problem.high(problem.x0[None], torch.tensor([0])).item() == 14


def test_threads_do_not_share_an_environment(gym):
    problem = from_gymnasium("Pendulum-v1", damp, x0=[1, 0.2])
    x, seeds = problem.x0.expand(4, -1), torch.arange(16).view(4, 4)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda each: problem.high(x, each).tolist(), seeds))
    assert found == [problem.high(x, each).tolist() for each in seeds]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"environment": "Pendulun-v1"}, "pprint_registry"),
        ({"environment": 3}, "must be an id, or a function"),
        ({"environment": dict}, "must return one gymnasium.Env"),
        ({"policy": None}, "policy must be a function"),
        ({"x0": [1]}, "must take 1 parameters"),
        ({"policy": lambda x, seen: 0.5}, "return an action in Box"),
        ({"policy": lambda x, seen: np.random.default_rng().random(1)}, "same x and seed differ"),
        ({"steps": 0}, "steps must be an integer"),
        ({"low_steps": 200}, "low_steps must be below steps = 200"),
        ({"sample": print}, "leave out sample"),
    ],
)
def test_bad_input_names_its_remedy(gym, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_gymnasium(**{"environment": "Pendulum-v1", "policy": damp, "x0": [1, 1], **changes})


def test_unfit_factories_are_refused(gym):
    shared = gym.make("Pendulum-v1")
    for make, steps, message in [
        (lambda: shared, None, "make a new one"),
        (lambda: gym.make("Pendulum-v1"), 300, "max_episode_steps=300"),
        (lambda: type(shared.unwrapped)(), None, "give steps"),
        (lambda: gym.wrappers.NormalizeObservation(gym.make("Pendulum-v1")), None, "running state"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_gymnasium(make, damp, x0=[1, 1], steps=steps)


def test_the_landing_rule_contains_gymnasiums_heuristic(gym):
    problem = build("lunar-lander")
    from gymnasium.envs.box2d.lunar_lander import heuristic

    x = np.array([0.5, 1.0, 0.4, 0.55, 0.5, 1.0, 0.5, 0.5, 0.0, 0.5, 0.05, 0.05])
    env = gym.make("LunarLander-v3")
    expected = [sum(rewards_of(env, lambda seen: heuristic(env, seen), seed)) for seed in range(4)]
    found = problem.high(torch.tensor(x).expand(4, -1), torch.arange(4))
    assert found.tolist() == pytest.approx(expected)


def test_the_network_is_that_of_torch_nn():
    problem = build("swing-up-network")
    layers = [nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1), nn.Tanh()]
    network = nn.Sequential(*layers).double().requires_grad_(False)
    x, (starts, gusts) = torch.stack([problem.x0, problem.x_best]), inputs(problem, 2)
    high, low = problem.both(x, (starts, gusts))
    for row in range(2):
        nn.utils.vector_to_parameters(x[row], network.parameters())
        (angle, speed), costs = starts[row].tolist(), []
        for gust in gusts[row].tolist():
            torque = network(x.new_tensor([math.cos(angle), math.sin(angle), speed / 4])).item()
            speed += 0.05 * (15 * math.sin(angle) + 6 * torque - 0.05 * speed + gust)
            angle += 0.05 * speed
            costs.append(1 - math.cos(angle) + 0.01 * (speed**2 + torque**2))
        assert high[row].item() == pytest.approx(np.mean(costs))
        assert low[row].item() == pytest.approx(np.mean(costs[:30]))


@pytest.mark.parametrize("name", control.BUILDERS)
def test_x_best_beats_x0_and_a_copy_repeats_it(name):
    problem = build(name)
    xi = inputs(problem, 4)
    start, best = (problem.high(x.expand(4, -1), xi) for x in (problem.x0, problem.x_best))
    assert (best.mean() > start.mean()) == problem.maximize
    assert torch.equal(problem.x_best.clamp(problem.lower, problem.upper), problem.x_best)
    # The copy's environment is new, and the original's has played other episodes.
    copy = cloudpickle.loads(cloudpickle.dumps(problem))
    assert torch.equal(copy.high(problem.x_best.expand(4, -1), xi), best)


def test_minimize_improves_a_policy():
    problem = build("cart-pole")
    result = torchbf.minimize(problem, 80, seed=0)
    x = torch.as_tensor(result.x).expand(4, -1)
    assert problem.high(x, torch.arange(4)).mean() > 100  # x0 holds the pole for about 40 steps.
