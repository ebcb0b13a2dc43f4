# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
PY = $(VENV)/bin/python
INSTALL = $(PY) -m pip install --quiet
# Each environment keeps its own build, so that only what has changed is compiled again.
BUILD = $(INSTALL) --no-build-isolation --config-settings build-dir=$(VENV)/build $(BUILD_OPTIONS) --editable
KERNELS = CMakeLists.txt $(wildcard kernels/*.h kernels/solvers/* kernels/cpu/*)

# The CuPy extra for the NVIDIA GPUs, if there are any. CUDA 13 needs driver 580 and compute capability 7.5.
CUDA ?= $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null | \
	LC_ALL=C awk -F, '/^[0-9]/ { n++; old += $$1 + 0 < 580 || $$2 + 0 < 7.5 } END { if (n) print old ? "cuda12" : "cuda13" }')
GPU = $(if $(CUDA),$(VENV)/$(CUDA).stamp)

# Timings need the BLAS kernels that the processor would get by default.
TIMED = env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(PY)

# The tests share this many processes. On a GPU they take turns, since some of them fill it.
WORKERS ?= $(if $(CUDA),0,2)
PYTEST = $(PY) -m pytest -q --numprocesses=$(WORKERS) --dist=loadfile

.PHONY: demo test test-oldest test-cuda test-torch test-sanitized gpu-costs lint docs check-wheel cross bench stress experiments

demo: $(VENV)/base.stamp
	$(PY) examples/demo.py

test: $(VENV)/test.stamp $(GPU)
	$(PYTEST) $(if $(CUDA),--require-cuda)

# The reference answers still come from the newest SciPy. No library's version bears on the older instruction sets.
test-oldest: $(VENV)/test.stamp
	$(MAKE) VENV=$(VENV)-oldest REFERENCE=$(abspath $(PY)) on-oldest

.PHONY: on-oldest
on-oldest: $(VENV)/oldest.stamp
	$(PYTEST) tests --reference-python=$(REFERENCE) -k "not baseline and not avx2" --disable-warnings

# The emulator pins its own CuPy, so it gets its own environment.
test-cuda:
	$(MAKE) VENV=$(VENV)-hostcuda emulated

.PHONY: emulated emulator-itself emulated-forwards emulated-backwards counted
emulated: emulator-itself
	$(MAKE) --jobs=2 --output-sync emulated-forwards emulated-backwards

emulator-itself: $(VENV)/hostcuda.stamp
	PYTHONPATH=tools $(PY) -m pytest -q tools/hostcuda

# The emulator uses one core, so the two orders of threads run side by side. The count of registers runs no thread.
emulated-backwards: export HOSTCUDA_REVERSE = 1
emulated-backwards: ONCE = --deselect "tests/cuda/test_compilation.py::test_resources["
emulated-forwards emulated-backwards:
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tools $(PY) -m hostcuda -m pytest -q -m cuda --require-cuda -p no:cacheprovider $(ONCE)

# A part of `test-cuda`, such as cuda-emulated-forwards, for a caller that runs other work beside it.
cuda-%:
	$(MAKE) VENV=$(VENV)-hostcuda $*

# PyTorch is a large download, so only this target installs it, in an environment of its own.
test-torch:
	$(MAKE) VENV=$(VENV)-torch differentiated

.PHONY: differentiated
differentiated: $(VENV)/torch.stamp $(GPU)
	$(PY) -c "import gpuproj.torch"
	$(PY) -m pytest -q tests/torch_extra $(if $(CUDA),--require-cuda)

# The kernels are built with AddressSanitizer and UBSan, whose library must be loaded before Python is.
test-sanitized:
	$(MAKE) VENV=$(VENV)-sanitized BUILD_OPTIONS="--config-settings cmake.define.GPUPROJ_SANITIZE=ON" sanitized

.PHONY: sanitized
sanitized: $(VENV)/test.stamp
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 $(PYTEST) --capture=sys -m "kernels and not cuda"

gpu-costs:
	$(MAKE) VENV=$(VENV)-hostcuda counted

counted: $(VENV)/hostcuda.stamp
	PYTHONPATH=tools $(PY) -m hostcuda -m bench.gpu_costs

lint: $(VENV)/lint.stamp
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	$(PY) tools/lint_kernels.py

docs: $(VENV)/docs.stamp
	$(PY) -m sphinx --quiet --fail-on-warning --nitpicky --fresh-env docs build/site

check-wheel: $(VENV)/lint.stamp
	$(PY) tools/check_wheel.py

cross: $(VENV)/cross.stamp
	$(PY) tools/building/cross_compile.py

bench: $(VENV)/bench.stamp $(GPU)
	$(TIMED) -m bench.race
	$(TIMED) -m bench.bounds
	$(TIMED) -m bench.constraints
	$(TIMED) -m bench.structure
	$(TIMED) -m bench.processes
	$(TIMED) -m bench.cliffs
	$(TIMED) -m bench.compare
	$(TIMED) -m bench.scaling
	$(TIMED) -m bench.large
	$(TIMED) -m bench.limits
	$(TIMED) -m bench.reading
	$(TIMED) -m bench.blocks
	$(TIMED) -m bench.recipes

stress: $(VENV)/base.stamp
	$(PY) -m bench.stress

experiments: $(VENV)/test.stamp $(GPU)
	$(TIMED) -m bench.experiment_1
	$(TIMED) -m bench.experiment_2

# The backend says which of CMake, Ninja and a compiler this machine lacks.
$(VENV)/build.stamp: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --group build
	$(INSTALL) pip $$(PYTHONPATH=tools/building $(PY) -c "import backend; print(*backend.get_requires_for_build_editable())")
	touch $@

$(VENV)/base.stamp: $(VENV)/build.stamp $(KERNELS)
	$(BUILD) .
	touch $@

$(VENV)/cross.stamp: $(VENV)/build.stamp
	$(INSTALL) --group cross
	touch $@

$(VENV)/test.stamp: $(VENV)/build.stamp | $(VENV)/base.stamp
	$(BUILD) ".[plot,dask,files]" --group test
	touch $@

$(VENV)/oldest.stamp: $(VENV)/build.stamp $(KERNELS)
	$(PY) tools/oldest_versions.py > $(VENV)/oldest.txt
	$(BUILD) . --requirement $(VENV)/oldest.txt --group runner
	touch $@

$(VENV)/lint.stamp: $(VENV)/test.stamp
	$(INSTALL) --group lint
	touch $@

$(VENV)/docs.stamp: $(VENV)/build.stamp | $(VENV)/base.stamp
	$(BUILD) ".[plot]" --group docs
	touch $@

$(VENV)/cuda12.stamp $(VENV)/cuda13.stamp: $(VENV)/%.stamp: $(VENV)/build.stamp | $(VENV)/base.stamp
	$(BUILD) ".[$*]"
	touch $@

$(VENV)/torch.stamp: $(VENV)/build.stamp | $(VENV)/base.stamp
	$(BUILD) ".[torch]" --group test --group torch
	touch $@

$(VENV)/hostcuda.stamp: $(VENV)/test.stamp tools/hostcuda/requirements.txt
	$(INSTALL) --requirement tools/hostcuda/requirements.txt
	touch $@

$(VENV)/bench.stamp: $(VENV)/build.stamp | $(VENV)/base.stamp
	$(INSTALL) --group bench
	-$(INSTALL) --no-deps adelie
	touch $@
