PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
FLOORS_VENV ?= .venv-floors
PINS_VENV ?= build/pins
TESTS ?= -n 2
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
# -c does not reach the environment that builds the package. Which variable does depends on pip.
PINNED := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt
# Two workers that each start a thread per core would only slow one another down.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Packages are compiled as they are imported, and the tests' many processes must not each do it anew.
unexport PYTHONDONTWRITEBYTECODE
CODE := $(wildcard condrisk tests benchmarks examples docs/tools .ci/*.py hatch_build.py)
KERNELS := $(wildcard condrisk/kernels/c/*) condrisk/kernels/_build.py hatch_build.py

# Written only after a complete install, so that an interrupted one is taken up again.
RUNTIME := $(VENV)/.runtime-installed
DEV := $(VENV)/.dev-installed
DOCS := $(VENV)/.docs-installed

GPU := $(GPU_VENV)/.gpu-installed
FLOORS := $(FLOORS_VENV)/.floors-installed
SANITISED := build/sanitise

.PHONY: demo test lint docs wheel sanitise gpu-check floors pins

demo: $(RUNTIME)
	$(BIN)/condrisk demo

test: lint
	$(ONE_THREAD) $(BIN)/python -m pytest $(TESTS)

lint: $(DEV)
	$(BIN)/ruff check $(CODE)
	$(BIN)/ruff format --check $(CODE)
	$(BIN)/mypy condrisk
	$(BIN)/lint-imports

docs: $(DOCS)
	$(BIN)/mkdocs build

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
	$(GPU_VENV)/bin/python -c 'import cuml, cupy, torch; assert torch.version.cuda, "a CPU torch"'
	$(GPU_VENV)/bin/python -m pytest tests/gpu

# Our own requirements are at their oldest, and theirs at the newest, as pip would leave them.
floors: $(FLOORS)
	$(ONE_THREAD) $(FLOORS_VENV)/bin/python -m pytest $(TESTS)

# Keeps each pin that still fits. UPGRADE=--upgrade moves all, and UPGRADE='-P ruff' one.
pins:
	$(PYTHON) -m venv $(PINS_VENV)
	$(PINS_VENV)/bin/python -m pip install --quiet -c constraints.txt uv
	$(PINS_VENV)/bin/uv pip compile --quiet --universal --python-version 3.11 --no-annotate \
		--custom-compile-command 'make pins' --extra dev --extra bench --extra docs $(UPGRADE) \
		--output-file constraints.txt pyproject.toml .ci/pins.in

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(RUNTIME): pyproject.toml constraints.txt $(KERNELS) | $(BIN)/pip
	$(PINNED) $(PIP) install -e .
	touch $@

$(DEV): pyproject.toml constraints.txt $(KERNELS) | $(BIN)/pip
	$(PINNED) $(PIP) install --no-compile -e '.[dev]'
	touch $(RUNTIME) $(DOCS) $@

$(DOCS): pyproject.toml constraints.txt $(KERNELS) | $(BIN)/pip
	$(PINNED) $(PIP) install -e '.[docs]'
	touch $(RUNTIME) $@

# No pins, so that torch and the rest are what a user gets.
$(GPU): pyproject.toml $(KERNELS)
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --no-compile -e '.[gpu]' array-api-strict pytest
	touch $@

$(FLOORS): pyproject.toml .ci/floors.py $(KERNELS)
	$(PYTHON) -m venv $(FLOORS_VENV)
	$(PYTHON) .ci/floors.py > $(FLOORS_VENV)/floors.txt
	$(FLOORS_VENV)/bin/python -m pip install -c $(FLOORS_VENV)/floors.txt -e '.[dev]'
	touch $@
