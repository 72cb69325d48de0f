PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv-peers/bin
LOWEST := $(CURDIR)/.venv-lowest/bin

.PHONY: run test test-peers test-wheel test-lowest lint docs benchmark

# One logged run of the paper's online experiment, then all of its seeds and population sizes.
run: .venv/ready
	$(BIN)/mfoml fit --config configs/sis.yaml
	$(BIN)/python experiments/sis_regret.py

test: .venv/ready
	$(BIN)/pytest -n 2

# What differs beside the peers: NumPy 2, OSQP 0.6, and the adapters of MFGLib and OpenSpiel.
test-peers: .venv-peers/ready
	$(PEERS)/pytest tests/projection tests/solvers/test_fbs.py tests/peers
	$(PEERS)/pytest tests/test_package.py -k other_libraries

# The built package, and not the checkout, must run.
test-wheel: .venv/ready
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --target build/installed .
	cd build/installed && ../../$(BIN)/python -m mfoml_torch solve
	cd build/installed && ../../$(BIN)/python -m mfoml_torch fit --trainer.max_epochs=2

# The lower bounds in pyproject.toml must be true, torch aside: first beside NumPy 1, and then beside NumPy 2.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py excel parquet pettingzoo tune > .venv-lowest/lowest.txt
	$(LOWEST)/pip install --quiet -c constraints.txt -r .venv-lowest/lowest.txt -e ".[test]"
	$(run-commands)
	$(LOWEST)/pytest -W ignore::DeprecationWarning -W "ignore:The loaded checkpoint was produced" -k "not within_osqp" \
		tests/cli tests/logs tests/interop tests/projection tests/solvers/test_tuning.py
	$(LOWEST)/pip install --quiet -c constraints.txt numpy==2.0.0 -e .
	$(run-commands)

define run-commands
	cd .venv-lowest && $(LOWEST)/mfoml solve && $(LOWEST)/mfoml fit --trainer.max_epochs=2
	cd .venv-lowest && $(LOWEST)/mfoml estimate ../configs/simulated_log.csv && $(LOWEST)/tensorboard --inspect --logdir runs
endef

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as a site that needs no server and no network: open site/index.html.
docs: .venv-docs/ready
	PATH="$(CURDIR)/.venv-docs/bin:$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

benchmark: .venv-peers/ready .venv/ready
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_solve.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_openspiel.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_scale.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_literature.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_pass.py
	OMP_NUM_THREADS=1 $(BIN)/python experiments/benchmark_graphon.py
	$(PEERS)/pip install --quiet -c constraints.txt quantecon
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_stationary.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_fbs_step.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_population.py
	OMP_NUM_THREADS=1 $(BIN)/python experiments/benchmark_learning.py
	OMP_NUM_THREADS=1 $(BIN)/python experiments/benchmark_gradients.py
	OMP_NUM_THREADS=1 $(BIN)/python experiments/benchmark_nash_conv.py
	OMP_NUM_THREADS=1 $(BIN)/python experiments/benchmark_logs.py

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	touch $@

# MFGLib needs NumPy 2, and qpth needs NumPy 1, so they cannot share an environment.
.venv-peers/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-peers
	$(PEERS)/pip install -c constraints.txt -e ".[test,mfglib,openspiel]" mfglib==0.3.0 open_spiel==2.0.2
	touch $@

.venv-docs/ready: docs/requirements.txt constraints.txt
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install --quiet -c constraints.txt -r docs/requirements.txt
	touch $@
