PYTHON ?= python3
# The tests start dozens of processes. Without bytecode, each would parse NumPy and numba anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint test-torchrl test-floors test-rounding docs site

demo: .venv-demo/installed
	.venv-demo/bin/aoi compare mcs-b

test: .venv/installed
	.venv/bin/pytest -n 2 --dist loadfile -m "not slow"

test-all: .venv/installed
	.venv/bin/pytest -n 2 --dist loadfile

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

# TorchRL is large, so it goes into a folder that only this target reads.
test-torchrl: .venv/installed
	.venv/bin/pip install --quiet --upgrade --no-deps --target build/torchrl torchrl tensordict pyvers orjson
	PYTHONPATH=build/torchrl .venv/bin/pytest tests/evaluation/sweeps/test_torchrl.py

# Old typer and matplotlib call what their own newer dependencies deprecate.
test-floors: .venv-floors/installed
	.venv-floors/bin/pytest -n 2 --dist loadfile -W ignore::DeprecationWarning

# Other BLAS kernels, no vector maths in NumPy, and no FMA in numba: every sum rounds another way.
test-rounding: .venv/installed
	OPENBLAS_CORETYPE=Nehalem NPY_DISABLE_CPU_FEATURES=X86_V3 NUMBA_CPU_NAME=generic \
		ATEN_CPU_CAPABILITY=default .venv/bin/pytest -n 2 --dist loadfile

docs: .venv/installed
	rm -rf build/docs && mkdir -p build/docs
	.venv/bin/python benchmarks/boards.py build/docs
	.venv/bin/aoi reproduce --out build/docs
	cd build/docs && ../../.venv/bin/python ../../examples/sawtooth.py
	cd build/docs && ../../.venv/bin/python ../../examples/networks.py
	.venv/bin/aoi compare deadlines -p rr -p edf -p adaptive-index --tails --plot build/docs/tails.png
	cp build/docs/*.png docs/figures/

site: .venv/installed
	.venv/bin/sphinx-build --quiet --fail-on-warning --nitpicky --fresh-env -c docs . build/site

# The demo has a venv of its own, so that it does not wait for torch.
.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

# torch goes in first and pinned: left open, it may resolve to a CUDA build of several gigabytes.
# Most of what is installed is never imported, so it is not compiled ahead.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --no-compile torch==2.13.0
	.venv/bin/pip install --quiet --no-compile --editable ".[dev]"
	touch $@

.venv-floors/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-floors
	sed -nE '/setuptools/d; s/.*"([a-z0-9-]+)(\[.*\])?>=([0-9.]+)".*/\1==\3/p' $< > .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet torch==2.13.0
	.venv-floors/bin/pip install --quiet --constraint .venv-floors/floors.txt --editable ".[test]"
	touch $@
