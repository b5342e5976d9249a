"""`ArqpOptimizer` with real pyPESTO. AMICI needs a compiler, so its solver has a stand-in."""

import copy
import pickle

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import InputError

pypesto = pytest.importorskip("pypesto")
from pypesto import optimize, profile, visualize  # noqa: E402

from arqp_cli.pypesto import ArqpOptimizer  # noqa: E402

QUIET = {"progress_bar": False, "filename": None}


class Solver:
    def __init__(self):
        self.relative, self.absolute, self.seen = 1e-9, 1e-12, []
        self.factors, self.steady = [100.0, 10.0], set()

    def get_relative_tolerance(self):
        return self.relative

    def set_relative_tolerance(self, tol):
        self.relative = tol

    def get_absolute_tolerance(self):
        return self.absolute

    def set_absolute_tolerance(self, tol):
        self.absolute = tol

    def get_steady_state_tolerance_factor(self):
        return self.factors[0]

    def set_steady_state_tolerance_factor(self, factor):
        self.factors[0] = factor

    def get_steady_state_sensi_tolerance_factor(self):
        return self.factors[1]

    def set_steady_state_sensi_tolerance_factor(self, factor):
        self.factors[1] = factor


class Simulated(pypesto.ObjectiveBase):
    """Rosenbrock's function, far too low at a loose tolerance."""

    def __init__(self, breaks_at=None):
        super().__init__()
        self.amici_solver, self.breaks_at = Solver(), breaks_at

    def check_mode(self, mode):
        return mode == pypesto.C.MODE_FUN

    def check_sensi_orders(self, sensi_orders, mode):
        return True

    def call_unprocessed(self, x, sensi_orders, mode, return_dict, **kwargs):
        solver = self.amici_solver
        solver.seen.append((solver.relative, solver.absolute))
        solver.steady |= {f"{factor * solver.relative:.3g}" for factor in solver.factors}
        if len(solver.seen) == self.breaks_at:
            raise TypeError("the model broke")
        error = 300 * solver.relative
        return {"fval": 100 + rosen(x) - error, "grad": rosen_der(x) + error, "hess": rosen_hess(x)}


def problem_of(objective, n=2, **more):
    starts = np.array([[-1.2, 1.0, 0.5], [1.8, -0.5, 1.0], [0.0, 0.0, 0.0]])[:, :n]
    return pypesto.Problem(objective, [-2] * n, [2] * n, x_guesses=starts, **more)


def multistart(problem, optimizer=None, **options):
    return optimize.minimize(problem, optimizer or ArqpOptimizer(), 3, **QUIET, **options)


@pytest.mark.parametrize("history", [{}, {"trace_record": True}])
def test_no_loose_value_becomes_the_best_point(history):
    problem = problem_of(Simulated())
    runs = multistart(problem, history_options=pypesto.HistoryOptions(**history)).optimize_result
    solver = problem.objective.amici_solver
    assert sum(run.n_fval for run in runs) == len(solver.seen)
    assert np.median([relative for relative, _ in solver.seen]) > 1e-6
    assert all(absolute == pytest.approx(1e-3 * relative) for relative, absolute in solver.seen)
    assert (solver.relative, solver.absolute, solver.factors) == (1e-9, 1e-12, [100, 10])
    assert solver.steady == {"1e-07", "1e-08"}
    for run in runs:
        assert (run.fval, run.exitflag) == (problem.objective(run.x), 0)
        assert rosen(run.x) < 5e-3 and run.fval0 > run.fval
        assert run.hess == pytest.approx(rosen_hess(run.x))


@pytest.mark.parametrize("name", ["history_{id}.csv", "history.h5"])
def test_nor_when_the_result_is_read_from_a_history_file(name):
    problem = problem_of(Simulated())
    options = pypesto.HistoryOptions(trace_record=True, storage_file=name)
    for run in multistart(problem, history_options=options).optimize_result:
        read = optimize.read_result_from_file(problem, options, run.id)
        assert read.fval == pytest.approx(run.fval, abs=1e-6)


def test_the_tolerances_are_restored_after_an_exception():
    problem = problem_of(Simulated(breaks_at=3))
    with pytest.raises(TypeError, match="the model broke"):
        multistart(problem, options=optimize.OptimizeOptions(allow_failed_starts=False))
    solver = problem.objective.amici_solver
    assert (solver.seen[-1][0] > 1e-9, solver.relative, solver.absolute) == (True, 1e-9, 1e-12)


def test_a_likelihood_with_a_prior():
    parts = {"fun": lambda x: x @ x, "grad": lambda x: 2 * x, "hess": lambda x: 2 * np.eye(2)}
    problem = problem_of(
        pypesto.objective.AggregatedObjective([Simulated(), pypesto.Objective(**parts)])
    )
    x = multistart(problem, ArqpOptimizer(fatol=1e-8)).optimize_result.x[0]
    assert np.linalg.norm(rosen_der(x) + 2 * x) < 1e-2
    assert max(problem.objective._objectives[0].amici_solver.seen)[0] > 1e-4


def residuals(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


PLAIN = {
    "f": {"fun": rosen},
    "gradient": {"fun": rosen, "grad": rosen_der},
    "Hessian": {"fun": rosen, "grad": rosen_der, "hess": rosen_hess},
    "residuals": {"res": residuals},
    "Jacobian": {"res": residuals, "sres": lambda x: np.array([[-20 * x[0], 10], [-1, 0]])},
}


@pytest.mark.parametrize("given", PLAIN)
def test_an_objective_without_a_simulator(given):
    problem = problem_of(pypesto.Objective(**PLAIN[given]))
    best = multistart(problem, ArqpOptimizer({"fatol": 1e-10})).optimize_result[0]
    assert best.x == pytest.approx([1, 1], abs=1e-3) and 0 <= best.fval < 1e-8


def test_fixed_parameters_profiles_and_plots():
    problem = problem_of(Simulated(), 3, x_fixed_indices=[2], x_fixed_vals=[1.0])
    result = multistart(problem, history_options=pypesto.HistoryOptions(trace_record=True))
    assert result.optimize_result.x[0] == pytest.approx([1, 1, 1], abs=1e-2)
    profile.parameter_profile(problem, result, ArqpOptimizer(), profile_index=[0], **QUIET)
    path = result.profile_result.list[0][0]
    grid = np.linspace(0.8, 1.2, 4001)
    true = [100 + rosen(np.array([0 * grid + a, grid, 0 * grid + 1])).min() for a in path.x_path[0]]
    assert len(true) > 5 and path.fval_path == pytest.approx(true, abs=1e-3)
    for draw in visualize.waterfall, visualize.optimizer_history, visualize.profiles:
        assert np.ravel(draw(result))[0].has_data()


def test_a_start_without_a_value_fails_alone():
    objective = pypesto.Objective(lambda x: rosen(x) if x.any() else np.nan, rosen_der)
    runs = multistart(problem_of(objective)).optimize_result
    assert runs.fval[1] < 1e-2 and (runs.fval[2], runs.exitflag[2]) == (np.inf, 6)


def test_options_and_limits():
    with pytest.raises(InputError, match="did you mean 'max_step'"):
        ArqpOptimizer(maxstep=1)
    with pytest.raises(InputError, match="fatol must be at least 0"):
        ArqpOptimizer(fatol=-1)
    optimizer = pickle.loads(pickle.dumps(copy.deepcopy(ArqpOptimizer(loosest=1e-5))))
    assert optimizer.supports_maxeval()
    optimizer.set_maxeval(4)
    problem = problem_of(Simulated())
    run = multistart(problem, optimizer).optimize_result[0]
    assert (run.n_fval, run.message[:9], run.fval) == (4, "max_calls", problem.objective(run.x))
    assert max(problem.objective.amici_solver.seen)[0] == 1e-5
