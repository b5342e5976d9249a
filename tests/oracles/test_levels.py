"""`Adjustable(levels=...)`, on functions whose error at each level is known."""

import math
import runpy
from collections import Counter

import numpy as np
import pytest
from conftest import ROOT, arqp, read_csv
from numpy.linalg import norm
from scipy.optimize import rosen, rosen_der, rosen_hess
from workloads import meshes, precision, samples

from arqp_cli import Adjustable, Estimate, InputError, curve_fit, least_squares, minimize

CELLS = [4 * 2**k for k in range(10)]
CURVATURES, TILT = np.array([1.0, 3.0, 10.0, 30.0]), np.array([1.0, -2.0, 0.5, 1.5])
START, TIMES = np.zeros(4), np.linspace(0, 3, 12)


class Mesh:
    """A bowl whose error falls like cells^−order, and is 0 on the last mesh."""

    def __init__(self, order=2):
        self.order, self.calls = order, []

    def error(self, cells):
        return float(cells) ** -self.order * (cells < CELLS[-1])

    def f(self, x, cells):
        self.calls.append(("f", x.tobytes(), cells))
        return CURVATURES @ np.cosh(x - 1) + self.error(cells) * np.sin(TILT @ x + 2)

    def g(self, x, cells):
        self.calls.append(("g", x.tobytes(), cells))
        return CURVATURES * np.sinh(x - 1) + self.error(cells) * np.cos(TILT @ x + 2) * TILT

    def h(self, x, cells):
        self.calls.append(("h", x.tobytes(), cells))
        ripple = self.error(cells) * np.sin(TILT @ x + 2) * np.outer(TILT, TILT)
        return np.diag(CURVATURES * np.cosh(x - 1)) - ripple

    def parts(self, form):
        return {
            "f": [self.f],
            "jac": [self.f, self.g],
            "pair": [lambda *a: (self.f(*a), self.g(*a)), True],
            "hess": [self.f, self.g, self.h],
            "triple": [lambda *a: (self.f(*a), self.g(*a), self.h(*a)), True, True],
        }[form]

    def run(self, form="pair", eps=1e-3, **options):
        return minimize(Adjustable(*self.parts(form), levels=CELLS), START, eps=eps, **options)

    def enough(self, eps):
        """The first mesh on which the error at the minimizer is within ε/2."""
        return next(n for n in CELLS if norm(Mesh(self.order).g(np.ones(4), n)) <= eps / 2)


def true_gradient(x):
    return CURVATURES * np.sinh(x - 1)


def decay(x, cells):
    """Residuals of a decay that Euler's method integrates, and their Jacobian."""
    base = 1 - x[1] * TIMES / cells
    values = base**cells
    return x[0] * values - 2 * np.exp(-0.7 * TIMES), np.c_[values, -x[0] * TIMES * values / base]


@pytest.mark.parametrize("form", ["f", "jac", "pair", "hess", "triple"])
@pytest.mark.parametrize(("order", "eps"), [(1, 3e-2), (2, 1e-3), (2, 1e-4), (4, 1e-6)])
def test_a_mesh_is_refined_no_further_than_eps_needs(form, order, eps):
    mesh = Mesh(order)
    result = mesh.run(form, eps)
    assert (result.certificate, norm(true_gradient(result.x)) <= eps) == ("estimated", True)
    assert max(cells for *_, cells in mesh.calls) <= 2 * mesh.enough(eps)
    assert max(Counter(mesh.calls).values()) == 1
    assert abs(result.fun - CURVATURES @ np.cosh(result.x - 1)) <= result.fun_error < 100 * eps


@pytest.mark.parametrize("form", ["jac", "pair", "triple"])
def test_the_result_counts_the_calls_at_each_level(form):
    mesh = Mesh()
    result = mesh.run(form)
    seen = Counter(cells for kind, _, cells in mesh.calls if kind == "f" or form == "jac")
    assert result.calls_by_level == {cells: seen[cells] for cells in CELLS}
    assert f"{seen[4]} at 4, {seen[8]} at 8" in repr(result)
    assert result.history["level"][0] == "4" and math.isnan(result.history["tol"][0])


def test_the_finest_mesh_gets_few_calls():
    calls = Mesh().run(eps=1e-4).calls_by_level
    assert [count for count in calls.values() if count][-1] <= 3 < sum(calls.values()) / 4


@pytest.mark.parametrize("options", [{"variant": "paper"}, {"q": 2}, {"p": 3}, {"audit": True}])
@pytest.mark.parametrize("form", ["pair", "hess"])
def test_other_settings(form, options):
    result = Mesh().run(form, **options)
    assert result.success and norm(true_gradient(result.x)) <= 1e-3


def test_a_saddle_that_only_the_coarse_meshes_hide_is_left():
    def fun(x, cells):
        curvatures = np.array([1.0, 8 / cells**2 - 0.01])
        value = curvatures @ x**2 / 2 + x[1] ** 4 / 4
        return value, curvatures * x + [0, 1] * x**3, np.diag(curvatures + [0, 3] * x**2)

    result = minimize(Adjustable(fun, True, True, levels=CELLS), [1.0, 0.0], q=2, eps=1e-4)
    assert result.success and abs(result.x[1]) == pytest.approx(0.1, abs=0.01)


def test_bounds():
    mesh = Mesh()
    result = mesh.run(bounds=[(None, 0.5), (0, 2), (1.5, 3), (None, None)], eps=1e-4)
    points = np.array([np.frombuffer(x) for _, x, _ in mesh.calls])
    assert result.x == pytest.approx([0.5, 1, 1.5, 1], abs=1e-4)
    assert (points[:, 0].max(), points[:, 2].min()) == (0.5, 1.5)


@pytest.mark.parametrize("levels", [[512], [8, 2048]])
def test_the_last_level_is_the_truth(levels):
    mesh = Mesh()
    result = minimize(Adjustable(*mesh.parts("pair"), levels=levels), START, eps=1e-9)
    assert norm(mesh.g(result.x, levels[-1])) <= 1e-9
    assert (result.success, result.fun_error) == (True, 0)


def test_levels_without_effect_are_not_climbed():
    simulation = Adjustable(lambda x, _: (rosen(x), rosen_der(x)), True, levels=CELLS)
    result = minimize(simulation, [-1.2, 1])
    assert result.success and sum(list(result.calls_by_level.values())[2:]) == 0


def test_a_level_that_gives_no_value_is_passed_over():
    mesh = Mesh()

    def fun(x, cells):
        return (mesh.f(x, cells), mesh.g(x, cells)) if cells > 8 else (np.nan, np.nan * x)

    result = minimize(Adjustable(fun, True, levels=CELLS), START, eps=1e-4)
    assert result.success and norm(true_gradient(result.x)) <= 1e-4


def test_a_limit_on_iterations_calls_no_finer_mesh_for_the_report():
    mesh = Mesh()
    result = mesh.run(max_iter=4)
    assert (result.reason, max(cells for *_, cells in mesh.calls) <= 16) == ("max_iterations", True)


@pytest.mark.parametrize("jac", [True, "separate", None, "cs"])
def test_a_fit(jac):
    parts = {
        True: [decay, True],
        "separate": [lambda *a: decay(*a)[0], lambda *a: decay(*a)[1]],
        None: [lambda *a: decay(*a)[0]],
        "cs": [lambda *a: decay(*a)[0], "cs"],
    }[jac]
    steps = [8 * 4**k for k in range(10)]
    fit = least_squares(Adjustable(*parts, levels=steps), [1.0, 0.3], eps=1e-3)
    r, jacobian = decay(fit.x, steps[-1])
    assert fit.success and norm(r @ jacobian) <= 1e-3
    assert fit.calls_by_level[steps[-3]] == 0
    assert sum(fit.calls_by_level.values()) == fit.nfev + fit.njev * (jac == "separate")
    assert norm(fit.fun - r) <= fit.fun_error < 1e-3 and abs(fit.cost - r @ r / 2) <= fit.cost_error


@pytest.mark.parametrize("is_random", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_sample_size(is_random, seed):
    load = (samples.with_new_samples(samples.Logistic) if is_random else samples.Logistic)(seed)
    result = minimize(Adjustable(load.evaluate, True, levels=load.levels), load.x0, eps=load.eps)
    assert result.success and load.is_solved(result.x)
    assert sum(level * calls for level, calls in result.calls_by_level.items()) < load.levels[-1]
    assert 1e-4 < result.fun_error < 0.1


def test_a_smooth_error_does_not_keep_the_secant_matrix_from_learning():
    load = meshes.Sources(0)
    result = minimize(Adjustable(load.evaluate, True, levels=load.levels), load.x0, eps=load.eps)
    assert result.success and load.is_solved(result.x) and load.work < 8 * 128**2


def test_single_and_then_double_precision():
    load = precision.Factors(0)
    result = minimize(Adjustable(load.evaluate, True, levels=load.levels), load.x0, eps=1e-9)
    assert result.success and norm(load.true_gradient(result.x)) <= 1e-9
    assert result.calls_by_level[np.float32] > 2 * result.calls_by_level[np.float64]


def test_the_short_format_of_one_level_is_no_error_of_the_next():
    def pair(x, kind):
        return rosen(x.astype(kind)), rosen_der(x.astype(kind))

    def residuals(x, kind):
        return (x[0] * np.exp(-x[1] * TIMES) - 1 / (1 + TIMES)).astype(kind)

    kinds = [np.float16, np.float32, np.float64]
    assert minimize(Adjustable(pair, True, levels=kinds), [-1.2, 1], eps=1e-10).success
    fit = least_squares(Adjustable(residuals, levels=kinds), [2.0, 1.0], eps=1e-7)
    assert fit.success
    assert fit.x == pytest.approx(least_squares(residuals, [2.0, 1.0], args=(float,)).x, rel=1e-5)


class Grid:
    def __init__(self, cells):
        self.cells = cells


KINDS = {
    "numbers": (CELLS, int),
    "an array": (np.array(CELLS), int),
    "words": ([str(cells) for cells in CELLS], int),
    "tuples": ([(cells, "Euler") for cells in CELLS], lambda level: level[0]),
    "dicts": ([{"cells": cells} for cells in CELLS], lambda level: level["cells"]),
    "objects": ([Grid(cells) for cells in CELLS], lambda level: level.cells),
    "spacings": ([1 / cells for cells in CELLS], lambda level: round(1 / level)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_journal_tells_any_levels_apart(kind):
    levels, cells_of = KINDS[kind]
    mesh = Mesh()

    def run(**options):
        def fun(x, level, shift):
            return mesh.f(x, cells_of(level)) + shift, mesh.g(x, cells_of(level))

        return minimize(Adjustable(fun, True, levels=levels), START, 5.0, eps=1e-4, **options)

    whole = run()
    assert run(journal="j", max_calls=whole.nfev - 4).reason == "max_calls"
    resumed = run(journal="j")
    assert (resumed.replayed, list(resumed.x)) == (whole.nfev - 4, list(whole.x))
    # One call at the first level is repeated, to test the journal.
    first, *others = whole.calls_by_level.values()
    assert list(resumed.calls_by_level.values()) == [first + 1, *others]


@pytest.mark.parametrize("kind", ["numbers", "objects"])
def test_workers_give_the_same_run(kind):
    levels, cells_of = KINDS[kind]
    simulation = Adjustable(lambda x, level: Mesh().f(x, cells_of(level)), levels=levels)
    alone, shared = (minimize(simulation, START, eps=1e-3, workers=n) for n in (1, 2))
    assert (list(shared.x), shared.nfev) == (list(alone.x), alone.nfev)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"levels": []}, "levels is empty"),
        ({"levels": [1, 2], "loosest": 1e-2}, "not both"),
        ({"levels": [1, 2], "tightest": 1e-6}, "not both"),
        ({"levels": 4}, "must be a list"),
        ({"levels": "fine"}, "must be a list"),
        ({"levels": {8, 16}}, "must be a list"),
        ({"levels": [8, 16, 16]}, "16 is listed twice"),
    ],
)
def test_bad_levels(given, words):
    with pytest.raises(InputError, match=words):
        Adjustable(rosen, **given)


def test_curve_fit_names_the_function_that_takes_a_simulation():
    with pytest.raises(InputError, match="least_squares takes one"):
        curve_fit(Adjustable(decay, levels=CELLS), TIMES, TIMES)


def test_from_the_command_line(tmp_path):
    (tmp_path / "model.py").write_text(
        "from arqp_cli import Adjustable\n"
        "fun = lambda x, n: (x @ x + x.sum() / n**2, 2 * x + 1 / n**2)\n"
        "problem = {'fun': Adjustable(fun, True, levels=[4, 16, 64, 256, 1024]), 'x0': [3, 1]}"
    )
    model = f"{tmp_path / 'model.py'}:problem"
    output = arqp("solve", model, "--eps", "1e-3", "--trace", "t.csv", "--plot", "t.svg").output
    assert " at 4, " in output and " at 64, " in output
    assert read_csv("t.csv")[0]["level"] == "4"


# Estimates


@pytest.mark.parametrize("levels", [{"levels": CELLS}, {"loosest": 0.1, "tightest": 1e-9}])
def test_nothing_is_spent_on_an_error_that_the_function_states(levels):
    calls = []

    def fun(x, knob):
        calls.append((x.tobytes(), knob))
        error = knob**-2.0 if knob > 1 else knob
        value = CURVATURES @ np.cosh(x - 1) + error * np.sin(TILT @ x)
        gradient = true_gradient(x) + error * np.cos(TILT @ x) * TILT
        return Estimate(value, error), Estimate(gradient, error * norm(TILT))

    result = minimize(Adjustable(fun, True, **levels), START, eps=1e-3)
    assert (result.certificate, norm(true_gradient(result.x)) <= 1e-3) == ("estimated", True)
    errors = [knob**-2.0 if knob > 1 else knob for _, knob in calls]
    for i, (x, _) in enumerate(calls[1:]):
        assert x != calls[i][0] or errors[i + 1] < errors[i]
    assert min(errors) * norm(TILT) > 1e-3 / 20
    assert result.fun_error == pytest.approx(1.7 * errors[-1])


def test_a_stated_error_that_is_small_enough_keeps_the_run_on_the_first_level():
    def fun(x, size):
        return Estimate(rosen(x), 1e-9), Estimate(rosen_der(x), np.full(2, 1e-7))

    result = minimize(Adjustable(fun, True, levels=[10, 100]), [-1.2, 1])
    assert (result.success, result.calls_by_level[100]) == (True, 0)


def test_a_stated_error_holds_at_the_last_level_too():
    def fun(x, size):
        return Estimate(rosen(x), 0.0), Estimate(rosen_der(x), 0.1 / size)

    simulation = Adjustable(fun, True, levels=[10, 100])
    result = minimize(simulation, [-1.2, 1], eps=1e-5)
    assert result.reason == "accuracy_floor" and "1.0e-03" in result.message
    assert minimize(simulation, [-1.2, 1], fatol=1e-9).reason == "accuracy_floor"
    # The least curvature is 0.4, so a gradient of 1e-3 hides a decrease of 1.25e-6.
    assert minimize(simulation, [-1.2, 1]).remaining_decrease == pytest.approx(1.25e-6, rel=0.3)


def test_a_fit_with_stated_errors_and_a_journal():
    calls = []

    def fun(x, steps):
        calls.append((x.tobytes(), steps))
        r, jacobian = decay(x, steps)
        return Estimate(r, 2 / steps), Estimate(jacobian, 6 / steps)

    def run():
        levels = [8 * 4**k for k in range(10)]
        return least_squares(Adjustable(fun, True, levels=levels), [1, 0.3], eps=1e-3, journal="j")

    fit, again = run(), run()
    r, jacobian = decay(fit.x, 10**8)
    assert fit.success and norm(r @ jacobian) <= 1e-3
    assert fit.fun_error == pytest.approx(1.7 * 2 / max(steps for _, steps in calls))
    assert (again.replayed, again.fun_error) == (fit.nfev, fit.fun_error)


def test_an_estimate_from_a_plain_function_is_its_floor():
    result = minimize(rosen, [-1.2, 1], jac=lambda x: Estimate(rosen_der(x), 1e-3))
    assert result.reason == "accuracy_floor" and result.x == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((Estimate(1.0, -1.0), np.ones(2)), "an error of at least 0"),
        ((Estimate(1.0, "small"), np.ones(2)), "the error in the Estimate"),
        ((1.0, Estimate(np.ones(3), 0.1)), r"shape \(2,\)"),
        (Estimate(1.0, 0.1), "must return the pair"),
    ],
)
def test_bad_estimates(answer, words):
    with pytest.raises(InputError, match=words):
        minimize(Adjustable(lambda x, n: answer, True, levels=[1, 2]), [0, 0])


# One call for f, g and H


def test_hess_true_on_a_plain_function():
    calls = []

    def triple(x):
        calls.append(x.tobytes())
        return rosen(x), rosen_der(x), rosen_hess(x)

    result = minimize(triple, [-1.2, 1], jac=True, hess=True, q=2)
    assert result.certificate == "proved"
    assert result.hess_inv == pytest.approx(np.linalg.inv(rosen_hess(result.x)))
    assert result.nfev == result.njev == result.nhev == len(calls)
    approximate = minimize(triple, [-1.2, 1], jac=True, hess=True, curvature="approximate")
    assert approximate.success and approximate.nfev == approximate.nhev


def test_hess_true_needs_the_triple():
    with pytest.raises(InputError, match="needs jac=True too"):
        minimize(rosen, [0, 0], jac=rosen_der, hess=True)
    with pytest.raises(InputError, match="must return the triple"):
        minimize(lambda x: (rosen(x), rosen_der(x)), [0, 0], jac=True, hess=True)


@pytest.mark.parametrize("name", ["mesh", "sample_size", "mixed_precision"])
def test_the_examples(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert "success: True" in capsys.readouterr().out
