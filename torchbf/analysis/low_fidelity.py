"""What a few replications of both fidelities say of the low one's worth to the default method."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.moments import efficiency

# The least `efficiency` of a helpful low fidelity, and of a marginal one. The default must also
# learn how the fidelities are related, so it gains much less than the efficiency promises. These
# limits were chosen on the gains that scripts/tools/low_gains.py measures.
HELPFUL, MARGINAL = 2.5, 1.5
# Means that are correlated at least this much follow each other.
FOLLOWS = 0.9
FOLLOWS_CLOSELY = 0.95
# A low fidelity that only follows the mean must cost at most this share of the high one, or tell
# points apart for so many times less. It is helpful only if for far less, since high must still
# show where the two differ.
CHEAP = 0.2
MARGINAL_SAVING = 6.0
HELPFUL_SAVING = 30.0
# Noise alone leaves so many times its expected misfit in one or two checks of a hundred.
CHANCE_MISFIT = 2.5
# Noise of this share of the signal hardly moves a correlation.
BEARABLE_BLUR = 0.02
# The fewest degrees of freedom from which a correlation is stated.
LEAST_FREEDOM = 4

ADVICE = {
    "helpful": "Keep it.",
    "marginal": "Expect about the same result with it as without it.",
    "useless": "Leave it out.",
    "unknown": "Keep it for now, and give check a larger budget.",
}


class Agreement(NamedTuple):
    """Correlations between the fidelities; NaN where there is nothing to correlate.

    Attributes:
        noise: Of the noise that is left when two points are compared.
        signal: Of the differences between the points' true means.
        noisy: Whether any such noise is left in the high fidelity.
        measured: Whether enough replications worked in both fidelities.
        sharpness: How many replications of high tell points apart as well as one of low does.
        hidden: Whether noise alone could account for all that the means differ in shape.
        faithful: Whether they differ in shape by less than the noise of one replication of high.
    """

    noise: float
    signal: float
    noisy: bool = True
    measured: bool = True
    sharpness: float = 0.0
    hidden: bool = False
    faithful: bool = False


def differences(values: Tensor) -> Tensor:
    """Within each pair of points that share inputs: from `[..., p, n]` to `[..., p // 2, n]`."""
    return values[..., :-1:2, :] - values[..., 1::2, :]


def centred(values: Tensor) -> Tensor:
    """`values` `[..., n]` without the mean of their n replications."""
    return values - values.nanmean(dim=-1, keepdim=True)


def measure(high: Tensor, low: Tensor, crn: bool) -> Agreement:
    """From values `[points, inputs]`, where each two points in a row share their inputs."""
    values = torch.stack([high, low]).where(high.isfinite() & low.isfinite(), torch.nan)
    # Each fidelity gets a unit of its own, so that no square overflows.
    values = values / values.abs().nan_to_num().amax(dim=(1, 2), keepdim=True).clamp(min=1e-300)
    steps = differences(values)
    counts = steps[0].isfinite().sum(dim=1)
    if (counts - 1).clamp(min=0).sum() < LEAST_FREEDOM:
        return Agreement(math.nan, math.nan, measured=False)
    # Noise that the fidelities share would pass for a shared signal.
    means = steps.nanmean(dim=2).nan_to_num()
    within = torch.stack(
        [means @ means.T, _noise_covariance(steps) * (1 / counts[counts > 0]).sum()]
    )
    seen, blur = within + _between_pairs(values, *within)
    signal = seen - blur
    visible = (signal.diagonal() > blur.diagonal()).tolist()
    noise = _noise_covariance(steps if crn else values)
    noisy = (noise.diagonal() > 1e-24).tolist()
    # The signal of high is taken with its blur, so that a faint one does not flatter low.
    sharpness = signal[1, 1] / seen[0, 0] * noise[0, 0] / noise[1, 1]
    # These weights leave what no multiple of low's differences explains of high's.
    misfit = torch.stack([seen.new_ones(()), -seen[0, 1] / seen[1, 1]])
    unexplained = misfit @ (within[0] - within[1]) @ misfit / (counts > 0).sum()
    return Agreement(
        noise=_correlation(noise) if all(noisy) else math.nan,
        signal=_correlation(signal) if all(visible) else math.nan,
        noisy=noisy[0],
        sharpness=float(sharpness) if noisy[0] and visible[1] else 0.0,
        hidden=bool(misfit @ seen @ misfit < CHANCE_MISFIT * misfit @ blur @ misfit),
        faithful=bool(unexplained < noise[0, 0] * (1 if crn else 2)),
    )


def judge(agreement: Agreement, cost: float, has_both: bool) -> tuple[str, str, str]:
    """A verdict, what was measured and why the verdict follows from it, and advice."""
    if not agreement.measured:
        return "unknown", "Too few replications worked in both fidelities.", "Mend that first."
    verdict, reason = _reason(agreement, cost, has_both)
    remedy = f" {_remedy(agreement, cost, has_both)}" if verdict in ("marginal", "useless") else ""
    return verdict, f"{_in_words(agreement, cost)} {reason}", ADVICE[verdict] + remedy


def _reason(agreement: Agreement, cost: float, has_both: bool) -> tuple[str, str]:
    factor = efficiency(agreement.noise, cost, has_both)
    follows = abs(agreement.signal) >= FOLLOWS
    saving = agreement.sharpness / cost
    if factor >= HELPFUL:
        return "helpful", "So cheap replications can average away most of the noise of high."
    if saving >= HELPFUL_SAVING and agreement.faithful and abs(agreement.signal) >= FOLLOWS_CLOSELY:
        return "helpful", "So it shows the shape of high for far less than high itself does."
    if factor >= MARGINAL:
        return "marginal", "So cheap replications can average away only some of the noise of high."
    if follows and (cost <= CHEAP or saving >= MARGINAL_SAVING):
        return "marginal", "So it can show the way at first, but precision must come from high."
    if follows:
        return "useless", "So it follows high, but costs too much for how noisy it is."
    if saving >= HELPFUL_SAVING and agreement.hidden:
        return "unknown", "So it is precise, but the noise of high hides whether it follows high."
    return "useless", "So it shares too little noise for its cost, and was not seen to follow high."


def _remedy(agreement: Agreement, cost: float, has_both: bool) -> str:
    """What would make it helpful."""
    if not agreement.noisy:
        return "A low fidelity helps most where noise limits the search."
    enough = (i / 100 for i in range(100) if efficiency(i / 100, cost, has_both) >= HELPFUL)
    if (needed := next(enough, None)) is None:
        return "To help, it must be cheaper, and share nearly all the noise of high or have little."
    return (
        f"To help at this cost, it needs a noise correlation of {needed:.2f} or more, "
        "which a coarser step through the same xi may give, or the shape of high with less noise."
    )


def _in_words(agreement: Agreement, cost: float) -> str:
    if not agreement.noisy:
        noise = "high has no noise left for it to share when points are compared"
    elif math.isnan(agreement.noise):
        noise = "it has none of the noise of high"
    else:
        noise = f"its noise has a correlation of {agreement.noise:.2f} with that of high"
    if math.isnan(agreement.signal):
        signal = "the differences between points were too small to compare"
    else:
        signal = f"its mean has a correlation of {agreement.signal:.2f} with that of high"
    detail = f"It costs {cost:.2g} of high; {noise}; {signal}."
    if abs(agreement.signal) >= FOLLOWS and agreement.sharpness > 0:
        worth = "over 1000" if agreement.sharpness > 1000 else f"{agreement.sharpness:.3g}"
        detail += f" One replication tells points apart as well as {worth} of high."
    return detail


def _between_pairs(values: Tensor, seen: Tensor, blur: Tensor) -> Tensor:
    """What differences between pairs add to those `seen` within them and their `blur`: `[2, 2, 2]`.

    Those within pairs are so few that an unrelated fidelity would often seem to follow. Pairs
    share no inputs with each other, and so count only as far as their noise allows.
    """
    sums = values[:, :-1:2] + values[:, 1::2]
    sums = sums[:, sums[0].isfinite().any(dim=1)]
    shares = 1 / sums[0].isfinite().double().sum(dim=1)
    means = centred(sums.nanmean(dim=2))
    own_blur = _noise_covariance(sums) * (shares.sum() - shares.mean())
    bearable = (blur + BEARABLE_BLUR * seen).diagonal() / own_blur.diagonal()
    return bearable.nan_to_num(1).min().clamp(max=1) * torch.stack([means @ means.T, own_blur])


def _noise_covariance(values: Tensor) -> Tensor:
    """Of the two fidelities' `values` `[2, p, n]`, pooled over the p rows: `[2, 2]`."""
    residuals = centred(values).nan_to_num().flatten(1)
    return residuals @ residuals.T / (values[0].isfinite().sum(dim=1) - 1).clamp(min=0).sum()


def _correlation(covariance: Tensor) -> float:
    return float((covariance[0, 1] / covariance.diagonal().sqrt().prod()).clamp(-1, 1))
