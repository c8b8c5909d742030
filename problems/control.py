"""Policy search: five Gymnasium tasks under small rules, and one neural network.

Where episodes end early, `low_cost` is the short episode's share of the time taken, averaged
over `x0` and `x_best`. scripts/tools/control_optima.py finds or checks each `x_best`, and measures
that share.
"""

import math
from collections.abc import Callable
from typing import Any

from torchbf import Benchmark, checks

from .gymnasium_adapter import Point, from_gymnasium
from .swing_up import swing_up_network

# fmt: off
BEST_LANDER = (
    0.4894, 1.0758, 0.4458, 0.4644, 0.4848, 1.0394, 0.3902, 0.5672, 0.0007, 0.6421, 0.0921, 0.0241,
)
# fmt: on


def lunar_lander(crn: bool = True) -> Benchmark:
    """Land on random terrain under the 12-parameter rule that Eriksson et al. (2019) tune."""
    for module in ("Box2D", "pygame"):  # Gymnasium imports pygame even if nothing is drawn.
        checks.optional(module, "the lunar lander", extra="control")
    return from_gymnasium(
        "LunarLander-v3",
        land,
        x0=[1.0] * 12,
        lower=0,
        upper=2,
        low_steps=100,
        low_cost=0.7,
        budget=800,
        crn=crn,
        x_best=BEST_LANDER,
    )


def cart_pole(crn: bool = True) -> Benchmark:
    """Balance a pole on a cart for up to 500 steps, pushing by the sign of a linear rule."""
    return from_gymnasium(
        "CartPole-v1",
        balance,
        x0=[0, 0, 0.5, 0],
        lower=-1,
        upper=1,
        low_steps=100,
        low_cost=0.6,
        crn=crn,
        x_best=[0.05, 0.2, 1, 0.4],  # Lasts all 500 steps, so nothing is better.
    )


def pendulum(crn: bool = True) -> Benchmark:
    """Swing a pendulum up by its energy, and catch it with proportional-derivative control."""
    return from_gymnasium(
        "Pendulum-v1",
        swing_and_catch,
        x0=[0.1, 0.5, 3, 0.5],
        lower=0,
        upper=[2, 1.5, 20, 5],
        crn=crn,
        x_best=[1.5261, 0.8267, 9.6851, 2.3647],
    )


def mountain_car(crn: bool = True) -> Benchmark:
    """Rock a car out of a valley on the least fuel, with a force linear in the state."""
    return from_gymnasium(
        "MountainCarContinuous-v0",
        rock,
        x0=[0, 1, 0.5],
        lower=-2,
        upper=2,
        low_cost=0.8,
        crn=crn,
        x_best=[-0.1, 0.75, -0.03],  # With less push, some starts never leave the valley.
    )


def acrobot(crn: bool = True) -> Benchmark:
    """Swing a two-link arm above a line in the fewest steps, by the sign of a linear rule."""
    return from_gymnasium(
        "Acrobot-v1",
        pump,
        x0=[0, 0, 0, 0.5, 0, 0.1],
        lower=-1,
        upper=1,
        low_steps=100,
        low_cost=0.6,
        budget=300,
        crn=crn,
        x_best=[0.1674, -0.0097, -0.2168, -0.0702, -0.4756, 0.684],
    )


def land(x: Point, observation: Any) -> int:
    """Tilt towards the pad and sink as it nears: 0 coasts, 2 fires down, 1 and 3 fire sideways."""
    offset, height, drift, climb, tilt, spin, left_leg, right_leg = observation.tolist()
    w = x.tolist()
    if left_leg or right_leg:
        turn, lift = w[8], -w[9] * climb
    else:
        wanted_tilt = _clip(w[0] * offset + w[1] * drift, w[2])
        turn = w[4] * (wanted_tilt - tilt) - w[5] * spin
        lift = w[6] * (w[3] * abs(offset) - height) - w[7] * climb
    if lift > max(abs(turn), w[10]):
        return 2
    if abs(turn) <= w[11]:
        return 0
    return 1 if turn > 0 else 3


def balance(x: Point, observation: Any) -> int:
    """Push right (1) or left (0)."""
    return int(x.dot(observation) > 0)


def swing_and_catch(x: Point, observation: Any) -> list[float]:
    """The torque, which the environment limits."""
    cosine, sine, speed = observation.tolist()
    pumping, catch_angle, stiffness, damping = x.tolist()
    if abs(angle := math.atan2(sine, cosine)) < catch_angle:
        return [-stiffness * angle - damping * speed]
    # The energy lacking for rest at the top, in units of the weight's greatest torque.
    shortfall = 1 - cosine - speed**2 / 30
    return [pumping * shortfall * speed]


def rock(x: Point, observation: Any) -> list[float]:
    """The force, from the place in the valley and the speed, each scaled to about ±1."""
    position, speed = observation.tolist()
    by_position, by_speed, constant = x.tolist()
    return [_clip(by_position * (position + 0.5) + by_speed * speed / 0.07 + constant, 1)]


def pump(x: Point, observation: Any) -> int:
    """Full torque at the elbow, one way (2) or the other (0)."""
    return 2 * balance(x, observation)


def _clip(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))


BUILDERS: dict[str, Callable[..., Benchmark]] = {
    "lunar-lander": lunar_lander,
    "cart-pole": cart_pole,
    "pendulum": pendulum,
    "mountain-car": mountain_car,
    "acrobot": acrobot,
    "swing-up-network": swing_up_network,
}
SET_ASIDE: tuple[str, ...] = ("acrobot", "pendulum")
