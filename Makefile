PYTHON ?= python3
BIN := .venv/bin
# The newest Python that all our libraries have wheels for, and the oldest that we support.
NEWEST_PYTHON ?= 3.14
LOWEST_PYTHON ?= 3.11
DEBIAN_PACKAGES := xvfb xauth libgl1-mesa-dri libglx-mesa0 libgl1 libegl1 libglib2.0-0 \
	libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 \
	libxcb-xinerama0 libxcb-image0 libxcb-render-util0 libxcb-randr0 libdbus-1-3 libfontconfig1 \
	fonts-dejavu-core
# Python compiles only the modules that it imports, which takes minutes less than pip does for all.
unexport PYTHONDONTWRITEBYTECODE
# A real viewer needs OpenGL, which Qt's offscreen platform lacks.
ON_A_SCREEN = env -u QT_QPA_PLATFORM $(if $(shell command -v xvfb-run),xvfb-run -a -s "-screen 0 1600x1000x24")
PYTEST = OMP_NUM_THREADS=1 $(ON_A_SCREEN) $(1)/pytest --numprocesses 2 --dist loadfile $(TESTS)
UV := .venv-uv/bin/uv

.PHONY: run test checks kernels test-newest test-lowest docs benchmark screenshots system-libraries

run: .venv/installed-all
	$(BIN)/python -m napari_regularity.demo

test: system-libraries .venv/installed-test
	$(MAKE) --jobs 2 checks kernels
	$(call PYTEST,$(BIN))

checks: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/npe2 validate src/napari_regularity/napari.yaml
	$(BIN)/mkdocs build --strict

# Otherwise each process of the tests would compile them for itself.
kernels: .venv/installed-test
	$(BIN)/python -m napari_regularity.widgets.jobs.warm_up

test-newest: system-libraries $(UV)
	$(UV) venv --allow-existing --python $(NEWEST_PYTHON) .venv-newest
	$(UV) pip install --python .venv-newest --upgrade --editable ".[all,test]"
	$(call PYTEST,.venv-newest/bin)

# Each library that we name is held at its lower bound. The tools of the tests are not.
test-lowest: system-libraries $(UV)
	$(UV) venv --allow-existing --python $(LOWEST_PYTHON) .venv-lowest
	$(UV) pip compile --quiet --python .venv-lowest --resolution lowest-direct --no-deps \
		--extra all --extra pretrained pyproject.toml > .venv-lowest/bounds.txt
	$(UV) pip install --python .venv-lowest --constraints .venv-lowest/bounds.txt \
		--editable ".[all,test]"
	$(call PYTEST,.venv-lowest/bin)

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict
	@echo "The manual is in site/index.html."

benchmark: system-libraries .venv/installed-test .venv/installed-benchmark
	$(ON_A_SCREEN) $(BIN)/python -m tests.benchmarks $(ONLY)

screenshots: system-libraries .venv/installed-all
	$(ON_A_SCREEN) $(BIN)/python -m docs.screenshots $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(UV):
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/python -m pip install --quiet uv

# The release of torch that is tested. The extra itself takes any.
.venv/installed-test: ALSO := "torch==2.13.0"

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(ALSO) --editable ".[all,$*]"
	touch $@

system-libraries:
	@if ! command -v dpkg-query >/dev/null; then \
		[ "$$(uname)" != Linux ] || echo "Install your system's equivalent of: apt-get install $(DEBIAN_PACKAGES)"; \
	elif [ "$$(dpkg-query -W -f '$${db:Status-Status}\n' $(DEBIAN_PACKAGES) 2>&1 | sort -u)" = installed ]; then :; \
	elif [ "$$(id -u)" = 0 ]; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(DEBIAN_PACKAGES); \
	else \
		echo "The viewer's tests need: sudo apt-get install $(DEBIAN_PACKAGES)"; \
	fi
