PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# The Tritons that torch brings on CUDA. `make test` runs the pinned torch's, and `make test-slow` also
# that of the oldest torch that we allow, and a newer one.
CUDA_TRITON := 3.7.1
OLDEST_TRITON := 3.6.0
KERNEL_TESTS := tests/detectors tests/estimators tests/inference tests/link tests/converters tests/receivers/test_code.py tests/kernels/test_cpu.py tests/kernels/test_sdvb_gradient.py

# Installs skip byte-compiling, so Python must keep what it compiles, or each process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run reproduce benchmark docs test lint test-slow test-lanes test-slurm

run: $(VENV)/installed
	$(BIN)/python scripts/sweep.py conf=snr_sweep

reproduce: $(VENV)/installed
	$(BIN)/python scripts/reproduce.py

benchmark: $(VENV)/installed-dev
	$(BIN)/python scripts/benchmark.py

docs: $(VENV)/installed
	$(BIN)/python scripts/api_reference.py
	$(BIN)/python scripts/key_reference.py

test:
	$(MAKE) --jobs 2 $(VENV)/installed-triton lint $(VENV)/warmed-up
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-slow: $(VENV)/installed-dev $(VENV)/installed-triton
ifeq ($(shell uname -s),Linux)
	$(BIN)/python -m pip show --quiet triton 2>/dev/null || $(INSTALL) 'triton==3.9.0'
	$(INSTALL) --no-deps --upgrade --target $(VENV)/oldest-triton 'triton==$(OLDEST_TRITON)'
endif
	$(BIN)/pytest -m slow --numprocesses 2 --dist worksteal

# The CPU kernels at the SIMD widths of other processors.
test-lanes: $(VENV)/installed-dev
	for bits in 128 256 512; do \
		SDVB_LANE_BITS=$$bits $(BIN)/pytest --numprocesses 2 --dist loadfile $(KERNEL_TESTS) || exit; \
	done

# Needs root, and Debian's slurmctld, slurmd and slurm-client.
test-slurm: $(VENV)/installed-dev
	command -v slurmctld || (apt-get update && apt-get install --yes --no-install-recommends slurmctld slurmd slurm-client)
	$(BIN)/pytest -m slurm

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/warmed-up: $(VENV)/installed
	-$(BIN)/python -m tests.kernels.warm_up
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) --editable '.[dev]'
	touch $@

$(VENV)/installed-triton: Makefile | $(BIN)/pip
ifeq ($(shell uname -s),Linux)
	$(INSTALL) --no-deps --upgrade --target $(VENV)/cuda-triton 'triton==$(CUDA_TRITON)'
endif
	touch $@
