PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
CODE := $(wildcard condrisk tests benchmarks examples hatch_build.py)
KERNELS := $(wildcard condrisk/kernels/c/*) condrisk/kernels/_build.py hatch_build.py

# Written only after a complete install, so that an interrupted one is taken up again.
RUNTIME := $(VENV)/.runtime-installed
DEV := $(VENV)/.dev-installed

GPU := $(GPU_VENV)/.gpu-installed
SANITISED := build/sanitise

.PHONY: demo test lint wheel sanitise gpu-check

demo: $(RUNTIME)
	$(BIN)/condrisk demo

# Two workers that each start a thread per core would only slow one another down.
test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

lint: $(DEV)
	$(BIN)/ruff check $(CODE)
	$(BIN)/ruff format --check $(CODE)
	$(BIN)/mypy condrisk
	$(BIN)/lint-imports

wheel: | $(BIN)/pip
	$(PIP) wheel --no-deps --wheel-dir dist .

# Works on a copy, so the usual build stays as it is. Needs GCC on Linux.
sanitise: $(DEV)
	rm -rf $(SANITISED) && mkdir -p $(SANITISED)
	cp -R condrisk tests pyproject.toml $(SANITISED)
	cd $(SANITISED) && CC=gcc $(abspath $(BIN))/python -m condrisk.kernels._build -O1 -g -Wall \
		-fsanitize=address,undefined -fno-sanitize-recover=all
	cd $(SANITISED) && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest --capture=sys tests/kernels

# Needs no GPU, but about 8 GB of disk. Where there is a GPU, the parity tests use it too.
gpu-check: $(GPU)
	$(GPU_VENV)/bin/python -m pip check
	$(GPU_VENV)/bin/python -c 'import cuml, cupy'
	$(GPU_VENV)/bin/python -m pytest tests/gpu

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(RUNTIME): pyproject.toml constraints.txt $(KERNELS) | $(BIN)/pip
	$(PIP) install -c constraints.txt -e .
	touch $@

$(DEV): pyproject.toml constraints.txt $(KERNELS) | $(BIN)/pip
	$(PIP) install -c constraints.txt -e '.[dev]'
	touch $(RUNTIME) $@

$(GPU): pyproject.toml constraints.txt $(KERNELS)
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --no-compile -c constraints.txt -e '.[gpu]' \
		array-api-strict pytest
	touch $@
