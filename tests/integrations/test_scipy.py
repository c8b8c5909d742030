import math

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from torchbf import scipy_method
from torchbf.integrations.scipy_constraints import read_constraints


class Bowl:
    """A squared distance that keeps its calls."""

    def __init__(self, noise=0.0):
        self.noise, self.rng, self.points = noise, np.random.default_rng(0), []

    def __call__(self, x, centre=(1.0, 2.0)):
        self.points.append(x.copy())
        return np.sum((x - centre) ** 2) + self.noise * self.rng.normal()


def minimize(fun, x0=(0, 0), options=None, **arguments):
    options = {"maxfev": 40, "seed": 0, **(options or {})}
    return optimize.minimize(fun, x0, method=scipy_method, options=options, **arguments)


def test_a_noisy_minimum_comes_back_as_an_optimize_result(capsys):
    bowl = Bowl(noise=0.1)
    found = minimize(bowl, args=([-1, 0.5],), options={"maxfev": 150, "disp": True})
    assert isinstance(found, OptimizeResult)
    assert (type(found.x), type(found.fun)) == (np.ndarray, float)
    assert found.x == pytest.approx([-1, 0.5], abs=0.15)
    assert found.fun == pytest.approx(0, abs=4 * found.stderr)
    assert (found.success, found.status, found.nfev) == (True, 0, len(bowl.points))
    assert found.result.improved
    assert str(found.result) in capsys.readouterr().out


@pytest.mark.parametrize("maxfev", [5, 6, 17, 30.5])
def test_the_calls_never_exceed_maxfev(maxfev):
    bowl = Bowl(noise=1)
    assert minimize(bowl, options={"maxfev": maxfev}).nfev == len(bowl.points) <= maxfev


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (3, None)],
        np.array([[-np.inf, 0.5], [3, np.inf]]),
        Bounds([-np.inf, 3], [0.5, np.inf]),
    ],
)
def test_bounds_hold_in_each_form_even_from_a_start_outside(bounds):
    bowl = Bowl()
    assert minimize(bowl, (-1, 0), bounds=bounds).x == pytest.approx([0.5, 3], abs=0.01)
    assert all(first <= 0.5 and second >= 3 for first, second in bowl.points)


@pytest.mark.parametrize("bounds", [Bounds(0.5, 0.5), [(0.5, 0.5)]])
def test_one_pair_of_bounds_serves_all_variables(bounds):
    found = minimize(Bowl(), bounds=bounds)
    assert (found.x.tolist(), found.fun, found.success) == ([0.5, 0.5], 2.5, True)


def test_both_kinds_of_callback_see_each_iteration_and_cannot_disturb_it():
    points, states = [], []

    def old(xk):
        points.append(xk.copy())
        xk[:] = math.nan
        return True

    def new(*, intermediate_result):
        states.append(intermediate_result)

    first, second = minimize(Bowl(), callback=old), minimize(Bowl(), callback=new)
    assert len(points) == first.nit == states[-1].nit > 1
    assert np.array_equal(points, [state.x for state in states])
    assert first.x.tolist() == second.x.tolist() == points[-1].tolist()
    assert states[-1].fun == pytest.approx(second.fun, abs=0.01)


def test_stop_iteration_ends_the_run_as_it_does_scipys_own():
    def stop(intermediate_result):
        raise StopIteration

    bowl = Bowl()
    ours = minimize(bowl, callback=stop)
    theirs = optimize.minimize(Bowl(), [0, 0], method="Nelder-Mead", callback=stop)
    assert all(ours[key] == theirs[key] for key in ("status", "success", "message"))
    assert (ours.nit, ours.nfev) == (1, len(bowl.points))


def test_maxiter_and_tol_end_the_run_early():
    found = minimize(Bowl(), options={"maxiter": 2})
    assert (found.nit, found.success, found.status) == (2, False, 3)
    found = minimize(Bowl(noise=0.01), tol=0.5, options={"maxfev": 2000})
    assert (found.success, found.result.status) == (True, "tolerance")
    assert found.fun < 0.5


@pytest.mark.filterwarnings("error")
def test_second_derivatives_are_ignored_and_unknown_options_are_warned_of():
    plain = minimize(Bowl(), options={"maxiter": 1})
    with_jac = minimize(Bowl(), hess=pytest.fail, options={"maxiter": 1})
    assert with_jac.x.tolist() == plain.x.tolist()
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: xatol") as caught:
        minimize(Bowl(), options={"maxiter": 1, "xatol": 1e-3})
    assert caught[0].filename == __file__


def test_fun_may_return_an_array_of_one_and_change_its_argument():
    def careless(x):
        x -= 3
        return x**2

    assert minimize(careless, 1).x == pytest.approx([3], abs=0.05)


@pytest.mark.parametrize("error", [KeyError, StopIteration])
def test_an_exception_from_fun_reaches_the_caller_as_it_is(error):
    def broken(x):
        raise error

    with pytest.raises(error):
        minimize(broken)


def test_a_function_that_always_fails_is_no_success():
    found = minimize(lambda x: math.nan)
    assert (found.success, found.status) == (False, 1)
    with pytest.raises(ValueError, match="fun must return one number"):
        minimize(lambda x: x)


def test_it_serves_as_the_local_method_of_basinhopping():
    local = {"method": scipy_method, "options": {"maxfev": 30, "seed": 0}}
    found = optimize.basinhopping(Bowl(), [0, 0], niter=1, minimizer_kwargs=local)
    assert found.x == pytest.approx([1, 2], abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": [(0, 1)] * 3}, "each of the 2 variables"),
        ({"bounds": [0, 1]}, "each of the 2 variables"),
        ({"bounds": [(1, 0), (0, 1)]}, "swap them"),
        ({"constraints": {"type": "eq", "fun": sum}}, "only as a LinearConstraint"),
        ({"constraints": LinearConstraint([[1, 1]], 1, 1)}, "x0 breaks row 0 of equalities"),
        ({"constraints": [sum]}, "a constraint must be"),
        ({"constraints": LinearConstraint([[1, 1]], 1, keep_feasible=True)}, "x0 breaks"),
        ({"options": {"maxfev": 0}}, "maxfev must be"),
        ({"options": {"maxfev": 1}}, "maxfev"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(arguments, words):
    bowl = Bowl()
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(bowl, **arguments)
    assert not bowl.points


def test_each_finite_limit_of_each_form_is_one_inequality():
    given = [
        {"type": "ineq", "fun": lambda x, shift: x - shift, "args": (10,)},
        LinearConstraint([[1, 1], [1, -1]], [0, -np.inf], [5, 7], keep_feasible=[False, True]),
        NonlinearConstraint(np.prod, -np.inf, 20),
    ]
    simulated, known, _ = read_constraints(given, np.zeros(2))
    assert simulated.at(np.array([1.0, 2.0])).tolist() == [9, 8, -3, -2, -18]
    assert known.at(np.array([1.0, 2.0])).tolist() == [-8]
    assert (simulated.count, known.count) == (5, 1)


def test_a_constraint_is_met_from_an_infeasible_start():
    constraint = {"type": "ineq", "fun": lambda x: 1 - x.sum()}
    found = minimize(Bowl(), (2, 2), constraints=constraint, options={"maxfev": 100})
    reference = optimize.minimize(Bowl(), (2, 2), method="SLSQP", constraints=constraint)
    assert found.success
    assert found.x.sum() <= 1 + 1e-6
    assert found.x == pytest.approx(reference.x, abs=0.1)


def test_a_constraint_with_keep_feasible_holds_at_every_call():
    bowl, constraint = Bowl(), LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    found = minimize(bowl, constraints=constraint, options={"maxfev": 60})
    assert found.x == pytest.approx([0, 1], abs=0.15)
    assert max(map(sum, bowl.points)) <= 1


def test_a_constraint_that_cannot_be_met_is_no_success():
    constraint = {"type": "ineq", "fun": lambda x: -1 - x @ x}
    found = minimize(Bowl(), constraints=constraint)
    assert (found.success, found.status) == (False, 2)


@pytest.mark.parametrize("through_scipy", [True, False])
def test_each_replication_is_a_call_of_a_function_that_returns_its_gradient(through_scipy):
    bowl = Bowl(noise=1)

    def with_gradient(x):
        return bowl(x), 2 * (x - [1, 2])

    if through_scipy:
        found = minimize(with_gradient, jac=True, options={"maxfev": 200})
    else:
        found = scipy_method(with_gradient, [0, 0], jac=True, maxfev=200, seed=0)
    at_answer = sum((x == found.x).all() for x in bowl.points)
    assert found.stderr == pytest.approx(at_answer**-0.5, rel=0.5)
    assert found.fun == pytest.approx(np.sum((found.x - [1, 2]) ** 2), abs=3 * found.stderr)
    assert len(bowl.points) == found.nfev


@pytest.mark.parametrize("failure", [math.nan, None, [math.inf]])
def test_one_missing_value_fails_a_constraint_of_any_size(failure):
    def limits(x):
        return [x[0] + 5, 5 - x[1]] if x[0] < 0.6 else failure

    found = minimize(Bowl(), constraints={"type": "ineq", "fun": limits})
    assert found.result.n_failed > 0
    assert found.x[0] < 0.6


def test_a_constraint_that_changes_its_size_is_named():
    with pytest.raises(ValueError, match="2 values at x0 and 1 at"):
        minimize(Bowl(), constraints={"type": "ineq", "fun": lambda x: 1 if x.any() else [1, 1]})
