PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long lint test-bounds test-lowest regression reference reproduce choose tune bench bench-scale bench-trust bench-receivers bench-stars bench-programs docs

demo: .venv/.run  ## A short SAR sweep, at one false-alarm rate
	$(BIN)/tbdrun sweep sar --snr 4:14:2 --trials 40 --pfa 0.01 --noise-trials 60

test: lint  ## Lint, types and the quick tests
	$(BIN)/pytest -q -rfEs -n auto --maxprocesses 4 --dist worksteal -m "not long"

test-long: .venv/.dev  ## The other tests
	$(BIN)/pytest -q -rfEs -n auto --maxprocesses 4 --dist worksteal -m long

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check -q
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test-bounds: .venv/.dev  ## The kernel tests with numba's bounds checks on
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n auto --maxprocesses 4 tests/numerics tests/models tests/filters tests/batches/test_stack.py

test-lowest: .venv-lowest/.run  ## A study on two workers, a cluster and each format, on the oldest dependencies allowed
	.venv-lowest/bin/pytest -q -p no:cacheprovider tests/test_installation.py

regression: .venv/.run  ## Short studies against results/reference
	$(BIN)/python -m benchmarks.regression

reference: .venv/.run  ## Store new references, after a change that is meant to alter results
	$(BIN)/python -m benchmarks.regression --store

reproduce: .venv/.run  ## The four papers; fills in docs/measurements/papers.md
	$(BIN)/python -m benchmarks.papers

choose: .venv/.run  ## Every filter on every scenario; fills in docs/measurements/filters.md
	rm -rf results/choosing
	$(BIN)/python -m benchmarks.choosing

tune: .venv/.run  ## Tuned filters and the limit; fills in docs/measurements/tuning.md and detection-limit.md
	$(BIN)/python -m benchmarks.tuning
	$(BIN)/python -m benchmarks.limit

bench: .venv/.bench  ## Against NumPy, JAX and hmmlearn; fills in docs/measurements/speed.md
	$(BIN)/python -m benchmarks.speed --publish

bench-scale: .venv/.run  ## Scaling, memory, workers, start-up and a profile; fills in docs/measurements/speed.md
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.ratios

bench-trust: .venv/.run  ## Coverage, calibration, kills and the power of compare; fills in docs/measurements/checks.md
	$(BIN)/python -m benchmarks.trust
	$(BIN)/python -m benchmarks.seeds

bench-receivers: .venv/.run  ## Tapered frames, noise levels and search-radar; fills in docs/measurements/receivers.md
	$(BIN)/python -m benchmarks.receivers

bench-stars: .venv/.dev  ## Shift-and-stack, and a grid of synthetic nights; fills in docs/measurements/stack.md and recordings.md
	$(BIN)/python -m benchmarks.stack
	$(BIN)/python -m benchmarks.nights

bench-programs: .venv/.dev  ## Filters in C, Octave and Stone Soup; fills in docs/measurements/other-languages.md
	$(BIN)/python -m benchmarks.programs

docs: .venv/.run  ## The scenario reference, from the declarations
	$(BIN)/python -m docs.make_reference

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@ .venv/.run

.venv-lowest/.run: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install -q -e ".[cluster,formats]" pytest hypothesis $$($(PYTHON) .ci/lowest.py)
	touch $@
