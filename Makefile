PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-slow test-cluster lint lint-style lint-page reference benchmark

demo: $(VENV)/.demo
	$(BIN)/python docs/scripts/demo.py demo-output

# The manual as a site, in build/docs. A broken link is an error.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

# Tests start many processes, which need cached bytecode and no threads of their own.
test: $(VENV)/.test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 -m slow

# A real Slurm, bindfs mounts, and SeaweedFS on separate hosts; WEED is the path of its program.
# Without root or their programs the tests skip, except under .ci/run. Each file has a process of
# its own, since a thread that starts in a test's private network stays there.
test-cluster: $(VENV)/.test
	set -e; for file in tests/cluster/real/test_*.py; do \
	  PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(AS_ROOT) $(BIN)/python -m pytest $$file; \
	done

lint: lint-style $(VENV)/.test
	$(BIN)/mypy

lint-style: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# The viewer's scripts and styles, which need Node.js only to be checked.
lint-page:
	npx --yes @biomejs/biome@2.6.11 check --error-on-warnings
	npx --yes --package typescript@5.9.3 tsc

# KODAK is the folder of the Kodak suite. ARGS is passed on: ARGS=--quick, ARGS="reel --frames 48".
benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(if $(KODAK),--kodak "$(KODAK)") $(ARGS)

# The tables of keys and the functions' stubs are generated from their declarations.
reference: $(VENV)/.test
	$(BIN)/python docs/scripts/reference.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# A stamp for each installed extra.
$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
