PYTHON ?= python3
BIN := .venv/bin
DEBIAN_PACKAGES := xvfb xauth libgl1-mesa-dri libglx-mesa0 libgl1 libegl1 libglib2.0-0 \
	libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 \
	libxcb-xinerama0 libxcb-image0 libxcb-render-util0 libxcb-randr0 libdbus-1-3 libfontconfig1 \
	fonts-dejavu-core
# Python compiles only the modules that it imports, which takes minutes less than pip does for all.
unexport PYTHONDONTWRITEBYTECODE
# A real viewer needs OpenGL, which Qt's offscreen platform lacks.
ON_A_SCREEN = env -u QT_QPA_PLATFORM $(if $(shell command -v xvfb-run),xvfb-run -a -s "-screen 0 1600x1000x24")

.PHONY: run test benchmark screenshots system-libraries

run: .venv/installed-all
	$(BIN)/python -m napari_regularity.demo

test: system-libraries .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/npe2 validate src/napari_regularity/napari.yaml
	OMP_NUM_THREADS=1 $(ON_A_SCREEN) $(BIN)/pytest --numprocesses 2 --dist loadfile

benchmark: system-libraries .venv/installed-test .venv/installed-benchmark
	$(ON_A_SCREEN) $(BIN)/python -m tests.benchmarks $(ONLY)

screenshots: system-libraries .venv/installed-all
	$(ON_A_SCREEN) $(BIN)/python docs/screenshots.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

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
