# Each target installs what it needs into $(VENV), and nowhere else.
PYTHON ?= python3
VENV ?= .venv
# More arguments for pytest or the benchmark, as in `make bench ARGS=all`.
ARGS ?=

PY = $(VENV)/bin/python

.PHONY: help demo test bench bench-quick stress lint setup

help:
	@echo "make demo         the FCI ground state of water in 6-31G"
	@echo "make test         the tests"
	@echo "make bench        the races against PRIMME, SciPy and PySCF; ARGS=all runs every part"
	@echo "make bench-quick  the same races on smaller problems, in a few minutes"
	@echo "make stress       10,000 small problems judged by LAPACK, in two processes"
	@echo "make lint         Ruff and mypy"
	@echo "make setup        install all that these need, and run nothing"

demo: $(VENV)/.has-pyscf
	$(PY) examples/water_fci.py

# Idle BLAS and OpenMP threads of one worker would spin on the other's core.
test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=2 \
	    $(PY) -m pytest --numprocesses 2 --dist loadfile $(ARGS)

bench: $(VENV)/.has-bench
	$(PY) -m bench_vs_primme $(ARGS)

bench-quick: $(VENV)/.has-bench
	$(PY) -m bench_vs_primme --quick $(ARGS)

stress: $(VENV)/.has-pyscf
	$(PY) -m bench_vs_primme stress --jobs 2 $(ARGS)

lint: $(VENV)/.has-lint
	$(PY) -m ruff check
	$(PY) -m ruff format --check
	$(PY) -m mypy

setup: $(VENV)/.has-bench $(VENV)/.has-test $(VENV)/.has-lint

# Two runs of pip must not write to one environment at once.
.NOTPARALLEL:

# pip is the last thing that venv writes, so a failed attempt is made again.
$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' || { \
	    echo "Python 3.10 or later is needed. Name it with: make PYTHON=python3.12 ..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	$(PY) -m pip install --quiet --editable ".[$*]"
	@touch $@

$(VENV)/.has-bench: | $(VENV)/.can-build-primme

$(VENV)/.can-build-primme: | $(VENV)/bin/pip
	@$(PY) -c 'import primme' 2>/dev/null || { \
	    printf '#include <Python.h>\nint main(void) { return 0; }\n' | $(CC) -x c - -o $@.out \
	        -I"$$($(PY) -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
	        $(LDFLAGS) -llapack -lblas 2>/dev/null \
	    && rm $@.out && echo "PRIMME builds from source, which takes about three minutes."; \
	} || { \
	    echo "The benchmark builds PRIMME, which needs a compiler, Python's headers, BLAS and LAPACK." >&2; \
	    echo "On Debian or Ubuntu: sudo apt-get install g++ python3-dev libopenblas-dev" >&2; \
	    exit 1; }
	@touch $@
