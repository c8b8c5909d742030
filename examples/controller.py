"""Tune a pendulum's controller under random torques. A coarse time step is the low fidelity."""

import math

import torch

import torchbf

SECONDS, FINE_STEPS, COARSE_STEPS = 4.0, 320, 40
GAINS = torchbf.Space(stiffness=(1, 200, "log"), damping=(0.1, 12, "log"))


def sample(n, generator):
    """The torque's Brownian increments, on the fine grid."""
    noise = torch.randn(n, FINE_STEPS, generator=generator, device=generator.device)
    return noise * math.sqrt(SECONDS / FINE_STEPS)


def balance(x, kicks):
    """The cost of holding each row's pendulum upright."""
    gains, dt = GAINS.decode(x), SECONDS / kicks.shape[1]
    angle, speed, cost = torch.full_like(x[:, 0], 0.3), 0.0, 0.0
    for kick in kicks.T:
        torque = (-gains["stiffness"] * angle - gains["damping"] * speed).clamp(-15, 15)
        speed = speed + dt * (9.81 * torch.sin(angle) + torque) + kick
        angle = angle + dt * speed
        cost = cost + dt * (2 * (1 - torch.cos(angle)) + 0.002 * torque**2)
    return cost


def balance_coarsely(x, kicks):
    # Summing the fine increments gives both fidelities the same disturbance.
    return balance(x, kicks.view(len(x), COARSE_STEPS, -1).sum(dim=2))


problem = torchbf.Problem(
    balance,
    balance_coarsely,
    low_cost=COARSE_STEPS / FINE_STEPS,
    sample=sample,
    x0=GAINS.encode({"stiffness": 14, "damping": 1}),
    lower=GAINS.lower,
    upper=GAINS.upper,
    device="cuda" if torch.cuda.is_available() else "cpu",
    dtype=torch.float32,
    name="pendulum",
)


def main(budget=20_000):
    result = torchbf.minimize(problem, budget, batch=1024, seed=0)
    print(result, GAINS.decode(result.x), sep="\n")
    return result


if __name__ == "__main__":
    main()
