PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv-peers/bin
LOWEST := $(CURDIR)/.venv-lowest/bin

.PHONY: run test test-peers test-wheel test-lowest test-benchmarks lint docs benchmark

# One logged run of the paper's online experiment, then all of its seeds and population sizes.
run: .venv/ready
	$(BIN)/mfoml fit --config configs/sis.yaml
	$(BIN)/python experiments/sis_regret.py

test: .venv/ready
	$(BIN)/pytest -n 2 --dist worksteal

# What differs beside the peers: OSQP 0.6, and the adapters of MFGLib and OpenSpiel.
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
	$(PYTHON) .ci/lowest.py excel gymnasium parquet pettingzoo tune > .venv-lowest/lowest.txt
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

# Those that need a peer run beside the peers. All others, and so any new one, run in .venv.
WITH_PEERS := solve openspiel literature fbs_step stationary bench_mfg routing
define run-benchmarks
	$(BIN)/python -m benchmarks all --skip $(WITH_PEERS) $(1)
	$(PEERS)/python -m benchmarks $(WITH_PEERS) $(1)
endef

benchmark: .venv/ready .venv-peers/benchmarks-ready
	$(call run-benchmarks)

# Each benchmark at a tiny size, so that none can rot.
test-benchmarks: .venv/ready .venv-peers/benchmarks-ready
	$(call run-benchmarks,--quick --root build/benchmarks)

# qpth declares NumPy 1 without need, so it comes without its dependencies.
.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	$(BIN)/pip install --no-deps qpth==0.0.18
	touch $@

# MFGLib needs OSQP 0.6, and users get OSQP 1, so the peers have an environment of their own.
.venv-peers/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-peers
	$(PEERS)/pip install -c constraints.txt -e ".[test,mfglib,openspiel]" mfglib==0.3.0 open_spiel==2.0.2
	touch $@

.venv-peers/benchmarks-ready: .venv-peers/ready
	$(PEERS)/pip install --quiet -c constraints.txt quantecon==0.11.4 bench-mfg-suite==0.1.3
	touch $@

.venv-docs/ready: docs/requirements.txt constraints.txt
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install --quiet -c constraints.txt -r docs/requirements.txt
	touch $@
