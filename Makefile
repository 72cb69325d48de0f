PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv-peers/bin

.PHONY: run test test-peers test-wheel lint benchmark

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

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv-peers/ready .venv/ready
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_solve.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_openspiel.py
	OMP_NUM_THREADS=1 $(PEERS)/python experiments/benchmark_scale.py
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
