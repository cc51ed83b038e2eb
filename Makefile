PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Every page is read afresh, so that a link to a heading that was just renamed fails too.
BUILD_SITE := $(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going docs build/docs
# Many tests start a fresh Python. Where this is set, each would compile our modules again.
unexport PYTHONDONTWRITEBYTECODE
# A worker that runs out of tests takes some of the other's, so that both end together.
PYTEST_OPTIONS := -q -n 2 --dist worksteal

.PHONY: demo quick test test-jax all-tests logged-lint lint lowest newest bench bench-jax docs pictures examples

demo: .venv/has-train
	$(BIN)/twoq compare

quick: .venv/has-dev
	$(BIN)/pytest $(PYTEST_OPTIONS) -m "not slow"

# The linters run beside pytest. Their output is held back, so that the two do not mix.
LINT_LOG := build/lint.log

test: .venv/has-dev
	@mkdir -p build
	@$(MAKE) --no-print-directory --jobs 2 --keep-going all-tests logged-lint; \
		status=$$?; cat $(LINT_LOG); exit $$status

all-tests: .venv/has-dev
	$(BIN)/pytest $(PYTEST_OPTIONS)

logged-lint:
	@$(MAKE) --no-print-directory lint > $(LINT_LOG) 2>&1

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BUILD_SITE)

# gymnax holds Gymnasium below 1.4, so all that needs JAX gets its own venv.
JAX := build/jax-venv

test-jax: $(JAX)/installed
	$(JAX)/bin/pytest $(PYTEST_OPTIONS) tests/jax/test_gymnax.py

bench-jax: $(JAX)/installed
	$(JAX)/bin/python -m benchmarks jax_stepping

$(JAX)/installed: pyproject.toml
	@echo "Installing twoq-env[jax] into $(JAX); the first time takes a minute or two."
	$(PYTHON) -m venv $(JAX)
	$(JAX)/bin/python -m pip install --quiet --editable ".[jax]" pytest pytest-xdist
	touch $@

docs: .venv/has-docs
	$(BUILD_SITE)
	@echo "The site is in build/docs/index.html."

pictures: .venv/has-train
	$(BIN)/python docs/draw_pictures.py $(ONLY)

bench: .venv/has-train
	$(INSTALL) --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(ONLY)
	$(if $(ONLY),,@$(MAKE) --no-print-directory bench-jax)

# The quick tests, with the lowest version that pyproject.toml allows of each direct dependency.
# PyTorch is the exception: its bound is Stable-Baselines3's own, and each version can take several
# GB. So pip installs the one in constraints.txt, from wherever it found it for .venv.
# Old libraries get warnings of deprecation from their own new dependencies, so those are ignored.
LOWEST := build/lowest-venv

lowest: .venv/has-dev
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --constraint constraints.txt --no-deps torch
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraint constraints.txt \
		--resolution lowest-direct --editable ".[dev]"
	$(LOWEST)/bin/pytest $(PYTEST_OPTIONS) -m "not slow" -W ignore::DeprecationWarning

# The quick tests on another Python, as in `make newest PYTHON=python3.15`, with the newest version
# of each dependency. That includes PyTorch, since the one in constraints.txt may predate the Python.
NEWEST := build/newest-venv

newest: .venv/has-dev
	$(PYTHON) -m venv --clear $(NEWEST)
	$(BIN)/uv pip install --quiet --python $(NEWEST) --editable ".[dev]"
	$(NEWEST)/bin/pytest $(PYTEST_OPTIONS) -m "not slow"

# Other libraries hold back packages that we use, such as pandas, so they get their own venv.
OTHERS := build/examples-venv
RUNS := build/examples

# One thread is quicker for networks this small, and far quicker on a busy machine.
examples: export OMP_NUM_THREADS = 1
examples: $(OTHERS)/installed $(JAX)/installed
	rm -rf $(RUNS)
	$(OTHERS)/bin/twoq benchmark examples/libraries.toml --out $(RUNS)/contest \
		--agent cleanrl=examples/cleanrl_learner.py:learn \
		--agent tianshou=examples/tianshou_learner.py:learn \
		--agent torchrl=examples/torchrl_learner.py:learn
	$(OTHERS)/bin/python examples/offline_agent.py
	$(OTHERS)/bin/python -m rl_zoo3.train --algo ppo --env TwoQueue-v0 --gym-packages twoq_env \
		--conf-file examples/zoo_ppo.yml --log-folder $(RUNS)/zoo --eval-freq -1 --verbose 0
	$(OTHERS)/bin/twoq evaluate $(RUNS)/zoo/ppo/TwoQueue-v0_1/TwoQueue-v0.zip --rates 1,9
	$(JAX)/bin/python -m pip install --quiet rejax==0.1.3
	$(JAX)/bin/twoq benchmark examples/jax.toml --out $(RUNS)/jax \
		--agent rejax=examples/rejax_learner.py:learn

$(OTHERS)/installed: pyproject.toml constraints.txt examples/requirements.txt
	@echo "Installing the other libraries into $(OTHERS); the first time takes a few minutes."
	$(PYTHON) -m venv $(OTHERS)
	$(OTHERS)/bin/python -m pip install --quiet --constraint constraints.txt \
		--editable ".[train]" --requirement examples/requirements.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing twoq-env[$*] into .venv; the first time takes a few minutes."
	$(INSTALL) --editable ".[$*]"
	touch $@
