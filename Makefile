PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.ready

.PHONY: run test lint docs regression baseline benchmark mutation

run: $(READY)
	$(BIN)/arqp solve ROSENBR --p 3 --q 2 --omega 0.05
	$(BIN)/arqp sweep problems/list.txt

test: $(READY)
	$(BIN)/pytest -n auto

lint: $(READY)
	$(BIN)/python .ci/keyword_types.py
	$(BIN)/python .ci/reference_pages.py
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/pip install --quiet -e '.[docs]'
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs/sphinx docs site

SWEEP = $(BIN)/arqp sweep --source embedded --seed 0 --out results/regression.csv

# Both variants under noise; lean on exact values; a secant matrix; f alone; simulations; bounds;
# sums of squares and fits; large problems.
define sweeps
	rm -f results/regression.csv
	$(SWEEP) problems/list.txt --p 2 --p 3 --q 1 --q 2 --omega 0.05 --audit
	$(SWEEP) problems/list.txt --variant lean --q 1 --q 2 --omega 0.05 --audit
	$(SWEEP) problems/list.txt --variant lean --oracle exact --p 2 --p 3 --audit
	$(SWEEP) problems/list.txt --oracle secant --q 1 --q 2
	$(SWEEP) problems/regression/values.txt --oracle secant --given-order 0
	$(SWEEP) problems/regression/simulations.txt
	$(SWEEP) problems/regression/simulations.txt --eps 1e-5
	$(SWEEP) problems/regression/bounded.txt --variant paper --variant lean --q 1 --q 2 --audit
	$(SWEEP) problems/regression/bounded.txt --oracle secant
	$(SWEEP) problems/regression/squares.txt --oracle exact --curvature gauss-newton --audit
	$(SWEEP) problems/regression/fits.txt
	$(SWEEP) problems/regression/large.txt --oracle exact --variant lean
	$(SWEEP) problems/regression/large_secant.txt --oracle secant
endef

regression: $(READY)
	$(sweeps)
	$(BIN)/arqp compare results/baseline.csv results/regression.csv

baseline: $(READY)
	$(sweeps)
	$(BIN)/python benchmarks/renew_baseline.py results/baseline.csv results/regression.csv

benchmark: $(READY)
	$(BIN)/pip install --quiet -e '.[cutest,fits,galahad,ipopt,simulators]'
	$(BIN)/python benchmarks/renew.py $(ONLY)

mutation: $(READY)
	$(BIN)/pip install --quiet 'mutmut>=3.10'
	$(BIN)/mutmut run $(ONLY)
	$(BIN)/mutmut results
	$(BIN)/python benchmarks/mutation.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e '.[dev]'
	touch $@
