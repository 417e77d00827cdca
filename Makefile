# Each target installs what it needs into $(VENV), and nowhere else.
PYTHON ?= python3
VENV ?= .venv
# More arguments for pytest or the benchmark, as in `make bench ARGS=all`.
ARGS ?=

PY = $(VENV)/bin/python
CXX_SOURCES = $(wildcard ipt_sparse/_native/*/*.[ch]pp)
KERNEL_TESTS = $(abspath $(wildcard tests/native/test_kernels*.py) tests/pyscf_solvers/test_pyscf_product.py)
BUILD_TOOLS = $(shell sed -n 's/^requires = \[\(.*\)\]/\1/p' pyproject.toml | sed 's/", /" /g') cmake ninja
# Idle BLAS and OpenMP threads of one worker would spin on the other's core.
PYTEST = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=2 \
    $(abspath $(PY)) -m pytest --numprocesses 2 --dist loadfile
# With the build tools in $(VENV) and a folder that is kept, only what has changed is compiled again.
BUILD = PATH="$(abspath $(VENV))/bin:$$PATH" $(PY) -m pip install --quiet --no-build-isolation
LIST_SETS = $(PY) -c 'from ipt_sparse._native import kernels; print(*kernels.instruction_sets())'

.PHONY: help demo test test-sets test-sanitized bench bench-quick stress lint setup

help:
	@echo "make demo            the FCI ground state of water in 6-31G"
	@echo "make test            the tests"
	@echo "make test-sets       the kernels' tests, on each instruction set of this machine"
	@echo "make test-sanitized  the same on the best one, under GCC's sanitizers"
	@echo "make bench           the races against PRIMME, SciPy and PySCF; ARGS=all runs every part"
	@echo "make bench-quick     the same races on smaller problems, in a few minutes"
	@echo "make stress          10,000 small problems judged by LAPACK, in two processes"
	@echo "make lint            Ruff, mypy and clang-format"
	@echo "make setup           install all that these need, and run nothing"

demo: $(VENV)/.has-pyscf
	$(PY) examples/water_fci.py

test: $(VENV)/.has-test
	$(PYTEST) $(ARGS)

test-sets: $(VENV)/.has-test
	sets=$$($(LIST_SETS)) && for set in $$sets; do \
	    echo "Instruction set $$set" && \
	    IPT_SPARSE_KERNELS=$$set $(PYTEST) $(KERNEL_TESTS) $(ARGS) || exit 1; \
	done

# Python is not built with the sanitizers, so their library has to be loaded first.
test-sanitized: $(VENV)/.has-test
	sets=$$($(LIST_SETS)) && rm -rf build/sanitized && \
	IPT_SPARSE_STRICT=1 $(BUILD) --no-deps --target build/sanitized -C build-dir=build/sanitizing \
	    -C cmake.define.IPT_SPARSE_SANITIZE=ON -C cmake.define.IPT_SPARSE_SETS=$${sets##* } .
	cd build/sanitized && ASAN_OPTIONS=detect_leaks=0 \
	    LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	    $(PYTEST) --capture=sys $(KERNEL_TESTS) $(ARGS)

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
	$(VENV)/bin/clang-format --dry-run --Werror $(CXX_SOURCES)

setup: $(VENV)/.has-bench $(VENV)/.has-test $(VENV)/.has-lint

# Two runs of pip must not write to one environment at once.
.NOTPARALLEL:

# pip is the last thing that venv writes, so a failed attempt is made again.
$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' || { \
	    echo "Python 3.10 or later is needed. Name it with: make PYTHON=python3.12 ..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.can-build: pyproject.toml | $(VENV)/bin/pip
	$(PY) -m pip install --quiet --upgrade "pip>=23.1" $(BUILD_TOOLS)
	@touch $@

$(VENV)/.built: $(VENV)/.can-build CMakeLists.txt $(CXX_SOURCES)
	@echo "Compiling the kernels, which takes a minute or two the first time."
	$(BUILD) -C build-dir=build/editable --editable .
	@touch $@

# pip finds the package itself installed, and adds the extra's requirements.
$(VENV)/.has-%: $(VENV)/.can-build | $(VENV)/.built
	$(PY) -m pip install --quiet "ipt_sparse[$*]"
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
