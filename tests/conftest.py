import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).parent.parent
os.environ["ARQP_CACHE"] = str(ROOT / ".pytest_cache" / "arqp")

import pytest  # noqa: E402
from click.testing import CliRunner  # noqa: E402
from hypothesis import HealthCheck, Phase, settings  # noqa: E402

from arqp_cli.cli.main import arqp as command  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# A mutant needs only to fail, so no time goes into finding its smallest example.
settings.register_profile(
    "mutation", settings(), phases=[Phase.generate], suppress_health_check=list(HealthCheck)
)

DATA = ROOT / "tests" / "data"
ARQP = [sys.executable, "-m", "arqp_cli"]


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def arqp(*words, status=0):
    """Run a command in this process."""
    result = CliRunner().invoke(command, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def solved(*words, status=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    output = arqp("solve", "--source", "embedded", *words, "--json", status=status).stdout
    return json.loads(output, parse_constant=refuse)


def process(*words, **options):
    """Run a command as a user would."""
    words = [*ARQP, *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **options)


@pytest.fixture(autouse=True)
def with_ctrl_c():
    """A background job inherits an ignored SIGINT, and would hand that on to its children."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def method_on(oracle, x0, region=None, **settings):
    """The method that these settings name, for tests that look inside it."""
    from arqp_cli.methods.choice import method_for
    from arqp_cli.numerics.region import FREE
    from arqp_cli.oracles.meter import Meter
    from arqp_cli.settings.defaults import settings_for

    traits = settings.pop("traits", ())
    c = settings_for(settings, *[traits] * bool(traits))
    return method_for(c, Meter(oracle), x0, region or FREE)
