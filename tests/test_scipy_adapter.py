import numpy as np
import pytest
from everyday import bowl, run
from scipy import optimize

import paropt

BOX = [(-1, 1), (-1, 1)]


def solve(fun=bowl, options=None, **arguments):
    options = {"backend": "serial", "seed": 1, "max_evals": 400} | (options or {})
    arguments.setdefault("bounds", BOX)
    return optimize.minimize(fun, [0, 0], method=paropt.scipy_method, options=options, **arguments)


@pytest.mark.parametrize(
    "bounds",
    [
        BOX,
        np.array(BOX),
        [(-1, 1)],
        np.array([(-1, 1)]),
        optimize.Bounds(-1, 1),
        None,
        [(None, 1), (0, None)],
    ],
)
def test_every_form_of_bounds(bounds):
    found = solve(lambda x, shift: bowl(x - shift), args=(0.1,), bounds=bounds)
    assert isinstance(found, optimize.OptimizeResult)
    assert found.x == pytest.approx([0.4, 0.4], abs=1e-3)
    assert "nfev" in repr(found)


def test_it_is_the_run_of_minimize():
    found = solve(options={"solver": "gcdvsbi", "width": 4, "max_evals": None, "maxfev": 30})
    direct = run(bowl, BOX, solver="gcdvsbi", x0=[0, 0], max_evals=30)
    assert (found.fun, found.nfev, found.status, found.success) == (direct.fun, 30, 1, False)
    np.testing.assert_array_equal(found.paropt.history.x, direct.history.x)


def test_jac_as_a_function_and_as_true_on_processes():
    options = {"solver": "pscdm", "max_evals": 150, "width": 1}
    apart = solve(jac=lambda x: 2 * (x - 0.3), options=options)
    options |= {"backend": "processes", "workers": 1}
    together = solve(lambda x: (((x - 0.3) ** 2).sum(), 2 * (x - 0.3)), options, jac=True)
    assert apart.njev > 0
    assert (apart.njev, apart.fun) == (together.njev, together.fun)


def test_a_retry_with_jac_true_gets_no_stale_value():
    def both(x):
        if x[0] > 0.1:
            raise ValueError
        return bowl(x), 2 * (x - 0.3)

    history = solve(both, {"retries": 1, "max_evals": 60}, jac=True).paropt.history
    assert set(history.status[history.x[:, 0] > 0.1]) == {"error"}


def test_both_kinds_of_callback():
    points, values = [], []

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    np.testing.assert_array_equal(solve(callback=points.append).x, points[-1])
    stopped = solve(callback=stop)
    assert (stopped.status, stopped.success, stopped.fun) == (99, False, values[2])


def test_maxiter_and_tol():
    found = solve(options={"solver": "gcdvsbi", "maxiter": 3})
    assert (found.nit, found.status) == (3, 1)
    assert solve(tol=0.01, options={"solver": "dqmp"}).paropt.solver == "dqmp(tolerance=0.01)"
    with pytest.warns(paropt.ParoptWarning, match="tol is ignored"):
        solve(tol=0.01, options={"solver": "rd"})


def test_maxiter_gives_auto_iterations_of_a_size_like_scipys():
    options = {"maxiter": 100, "backend": "serial", "seed": 1}
    ours = optimize.minimize(
        optimize.rosen, np.zeros(10), method=paropt.scipy_method, options=options
    )
    scipys = optimize.minimize(optimize.rosen, np.zeros(10), method="L-BFGS-B")
    assert ours.nit == 100 and ours.fun < 1e-6
    assert 1 <= (ours.nfev / ours.nit) / (scipys.nfev / scipys.nit) <= 2


@pytest.mark.parametrize(
    "bounds",
    [
        [(1, 2), (None, -1)],
        optimize.Bounds([1, -3], [2, -1]),
        [paropt.Real(1, 2), (-3, -1)],
        zip([1, -3], [2, -1], strict=True),
    ],
)
def test_a_start_outside_the_bounds_is_clipped(bounds):
    assert solve(bounds=bounds, options={"max_evals": 1}).x.tolist() == [1, -1]


def test_basinhopping_may_hop_out_of_the_bounds():
    options = {"backend": "serial", "seed": 1, "max_evals": 60}
    local = {"method": paropt.scipy_method, "bounds": BOX, "options": options}
    found = optimize.basinhopping(bowl, [0, 0], niter=3, stepsize=50, minimizer_kwargs=local)
    assert found.x == pytest.approx([0.3, 0.3], abs=1e-3)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": lambda x, total: total - sum(x), "args": (0.2,)},
        ({"type": "ineq", "fun": lambda x: 0.2 - sum(x)},),
        [optimize.LinearConstraint([1, 1], -1, 0.2)],
        optimize.NonlinearConstraint(lambda x: [sum(x), x[0]], -np.inf, [0.2, 5]),
    ],
)
def test_constraints_are_passed_on(constraints):
    found = solve(constraints=constraints, options={"max_evals": 80})
    assert found.x == pytest.approx([0.1, 0.1], abs=1e-4)


def test_constraints_that_no_point_meets_are_no_success():
    found = solve(constraints={"type": "ineq", "fun": lambda x: x[0] - 2}, options={"maxfev": 30})
    assert (found.success, found.status, found.paropt.status) == (False, 4, "infeasible")


def test_a_misspelt_option_is_named():
    with pytest.raises(paropt.InputError, match="Did you mean 'workers'"):
        solve(options={"worker": 2})
