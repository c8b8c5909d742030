"""Choose the speeds of two machines in a SimPy model. A shorter shift is the low fidelity.

Needs `pip install simpy`.
"""

from functools import partial

import numpy as np
import simpy

import torchbf

SPEEDS = torchbf.Space(lathe=(1.1, 6), mill=(1.1, 6))
PRICES = {"lathe": 1.0, "mill": 0.25}


def shift(x, seed, jobs):
    """A job's mean time in the workshop, plus the price of the machines' speeds."""
    speeds = SPEEDS.decode(x)
    # A row of draws for each job keeps all speeds, and both shift lengths, on the same jobs.
    draws = np.random.default_rng(seed).exponential(size=(jobs, 3))
    env, stays = simpy.Environment(), []
    machines = {name: simpy.Resource(env) for name in speeds}

    def job(arrival, work):
        yield env.timeout(arrival)
        for (name, machine), amount in zip(machines.items(), work, strict=True):
            with machine.request() as turn:
                yield turn
                yield env.timeout(amount / speeds[name])
        stays.append(env.now - arrival)

    for arrival, work in zip(draws[:, 0].cumsum(), draws[:, 1:], strict=True):
        env.process(job(arrival, work))
    env.run()
    return np.mean(stays) + sum(PRICES[name] * speed for name, speed in speeds.items())


def main(budget=300, jobs=1000, workers=2, checkpoint=None):
    problem = torchbf.Problem(
        torchbf.rowwise(partial(shift, jobs=jobs), workers=workers),
        torchbf.rowwise(partial(shift, jobs=jobs // 10), workers=workers),
        low_cost=0.1,
        x0=SPEEDS.encode({"lathe": 4, "mill": 1.5}),
        lower=SPEEDS.lower,
        upper=SPEEDS.upper,
        name="workshop",
    )
    result = torchbf.minimize(problem, budget, seed=0, checkpoint=checkpoint)
    print(result, SPEEDS.decode(result.x), sep="\n")
    return result


if __name__ == "__main__":
    main(checkpoint="output/workshop.jsonl")
