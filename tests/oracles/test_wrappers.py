"""An oracle in front of another passes every feature on."""

import inspect
from unittest import mock

import pytest

from arqp_cli import load_problem
from arqp_cli.engine.parameters import Parameters
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.oracles.protocol import RunOracle
from arqp_cli.oracles.wrappers import FixedOracle
from arqp_cli.runs.theory.audit import Audit

PROBLEM = load_problem("ROSENBR", "embedded")
METHODS = [name for name, _ in inspect.getmembers(RunOracle, inspect.isfunction) if name[0] != "_"]
WRAPPERS = {
    "fixed": lambda inner: FixedOracle(inner, 0.25, ()),
    "audit": lambda inner: Audit(Evaluator(PROBLEM), inner, Parameters.of()),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", METHODS)
def test_each_method_of_the_protocol_is_passed_on(wrapper, name):
    inner = mock.Mock(paired=True)
    inner.evaluate.return_value = mock.Mock(value=24.2, bound=0.5)
    given = {"x": PROBLEM.x0, "order": 0, "accuracy": 0.5}
    names = list(inspect.signature(getattr(RunOracle, name)).parameters)[1:]
    oracle = WRAPPERS[wrapper](inner)
    found = getattr(oracle, name)(*(given.get(each, each) for each in names))
    given["accuracy"] = 0.25 if wrapper == "fixed" else 0.5
    getattr(inner, name).assert_called_once_with(*(given.get(each, each) for each in names))
    assert found is (None if name == "expect_gradient" else getattr(inner, name).return_value)
    assert (oracle.paired, oracle.knob, oracle.level) == (True, inner.knob, inner.level)
