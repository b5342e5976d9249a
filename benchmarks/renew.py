"""Run the benchmarks, and copy their tables and pictures into the manual.

python benchmarks/renew.py                 # all of them, from nothing
python benchmarks/renew.py bounds fits     # only these scripts
python benchmarks/renew.py --resume        # go on after an interruption

Each command's whole output is kept as a log in `RESULTS`. The sentences around a table do not renew
themselves, so read them against the logs afterwards.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time

from common import RESULTS, ROOT
from tables import copy_into_manual

from arqp_cli.problems.cutest.installation import unavailable

HEADLINE = "headline.py"
COMMANDS = [
    "random_fits.py 3100000 5000 trf",
    "ladder.py aside 9300 10",
    "evaluations.py",
    "doors.py 7741",
    "random_fits.py 3200000 4000 held-out no-jac trf",
    "fits.py 51877 cutest residuals nist",
    "fit_speed.py 9100 large",
    "ladder.py tuned 9300 10",
    "dynamic_accuracy.py --aside --seeds 8200 20",
    "secant.py",
    "noisy_values.py 29228",
    "standard.py",
    "bounds.py 29228 small",
    "large.py",
    "shared_noise.py",
    "accuracy.py",
    "other_doors.py",
    "sigma_rules.py 61207",
    "ablation.py 29228",
    "random_fits.py 3100000 2800 held-out ablation",
    "ladder.py tuned 9300 3 ablation",
    "simulation_rules.py 7300 4",
    "false_successes.py 510000 600",
    "certificates.py",
    "campaign.py 50000",
    "spoiled.py 20000 300000",
    "sources.py reading fortran loading",
    "accuracy_figure.py",
    "tutorials.py",
    HEADLINE,
]
NEED_CUTEST = "other_doors.py", "sources.py"


def script_of(command):
    return command.split()[0]


def log_of(command):
    return RESULTS / f"{'_'.join(command.split())}.log"


def run(command):
    """Return whether it succeeded. Its log gets its name only then."""
    script, *words = command.split()
    unfinished, start = log_of(command).with_suffix(".part"), time.monotonic()
    with unfinished.open("w") as log:
        words = [sys.executable, ROOT / "benchmarks" / script, *words]
        options = {
            "stdout": log,
            "stderr": subprocess.STDOUT,
            "env": os.environ | {"PYTHONUTF8": "1"},
        }
        failed = subprocess.run(words, **options).returncode
    if failed:
        print(f"{command}: failed; see {unfinished}", flush=True)
        return False
    unfinished.rename(log_of(command))
    print(f"{command}: {time.monotonic() - start:.0f} s", flush=True)
    return True


def renew(command):
    """Return whether the manual now has this command's tables."""
    if not log_of(command).exists():
        if script_of(command) in NEED_CUTEST and (reason := unavailable()):
            print(f"{command}: not run, since it needs CUTEst: {reason}", flush=True)
            return False
        if not run(command):
            return False
    if unplaced := copy_into_manual(log_of(command).read_text(encoding="utf-8")):
        print(f"{command}: the manual has no place for {', '.join(unplaced)}", flush=True)
    return not unplaced


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scripts", nargs="*", metavar="SCRIPT")
    parser.add_argument("--resume", action="store_true")
    given = parser.parse_args()
    scripts = {f"{name.removesuffix('.py')}.py" for name in given.scripts}
    if unknown := scripts - set(map(script_of, COMMANDS)):
        parser.error(f"there is no benchmark {min(unknown)}")
    if not given.resume:
        # Sweeps resume from their tables, which other code may have written.
        shutil.rmtree(RESULTS, ignore_errors=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    # The README repeats figures from the other tables, so it follows any of them.
    log_of(HEADLINE).unlink(missing_ok=True)
    chosen = [each for each in COMMANDS if not scripts or script_of(each) in {*scripts, HEADLINE}]
    stale = [command for command in chosen if not renew(command)]
    for picture in (ROOT / "docs" / "pictures").iterdir():
        if (RESULTS / picture.name).exists():
            shutil.copy(RESULTS / picture.name, picture)
    if stale:
        sys.exit(f"These were not renewed: {'; '.join(stale)}")


if __name__ == "__main__":
    main()
