"""Design a mast of least mass whose tip sways too far in at most 2% of storms."""

import torch

import torchbf

SEGMENTS = 40
LEVERS = torch.linspace(1, 0.05, SEGMENTS, dtype=torch.float64) ** 3


def storm(thickness, luck):
    """The mass, and by how much the sway passes its limit of 1."""
    wind = (0.3 * luck[:, :1]).exp()
    stiffness = thickness**3 * (0.1 * luck[:, 1:]).exp()  # Each weld has a quality of its own.
    return thickness.mean(dim=1), (wind * LEVERS / stiffness).mean(dim=1) - 1


def main(budget=60_000):
    problem = torchbf.Problem(
        storm,
        sample=lambda n, generator: torch.randn(
            n, 1 + SEGMENTS, generator=generator, dtype=torch.float64
        ),
        x0=[1.3] * SEGMENTS,
        lower=0.1,
        upper=2,
        constraints=1,
        risk=[None, torchbf.Chance(at_most=0.02)],
        gradient=True,
    )
    result = torchbf.minimize(problem, budget, seed=0)
    print(result)
    failures = torchbf.evaluate(problem, result.x, 100_000, seed=0).constraints[0] + 0.02
    print(f"The mass is {result.fun:.3f}, from 1.3. It fails in {failures:.2%} of fresh storms.")
    return result, failures


if __name__ == "__main__":
    main()
