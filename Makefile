PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOL := $(BIN)/transportcli
INSTALL := $(BIN)/python -m pip install -q --disable-pip-version-check $(PIP_FLAGS)
FIGURES := results/figures

.PHONY: demo test browser-test lint wheel-check oldest-check figures studies gallery bench docs doc-figures
.PHONY: trials trial-verdicts trial-references trial-estimates trial-invariance trial-bounds

demo: $(VENV)/installed
	$(TOOL) run cases/smoke.toml
	@echo "The picture is results/smoke/solution.png"

test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# It needs Chromium or Chrome: on the path, or named by CHROMIUM.
browser-test: $(VENV)/installed-dev
	$(BIN)/pytest -q tests/report/in_browser.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

wheel-check:
	bash .ci/check-wheel

oldest-check:
	bash .ci/check-oldest -n auto

figures: $(VENV)/installed
	$(TOOL) run $(wildcard cases/[a-i]-*.toml cases/d[1-4]-*.toml) cases/smoke.toml \
		--jobs 2 --out $(FIGURES)
	$(MAKE) -j2 studies

STUDIES := a-stability a-compare a-matrix b-stability c-waves d-orders e-limiters h-compare
.PHONY: $(STUDIES)
studies: $(STUDIES)

# check-cfl exits with 1 on an unstable case, and these two are meant to be.
a-stability:
	$(TOOL) check-cfl cases/a-constant-speed.toml --set initial.u=gauss --out $(FIGURES)/$@; test $$? = 1
b-stability:
	$(TOOL) check-cfl cases/b-variable-speed.toml --set initial.u=gauss --out $(FIGURES)/$@; test $$? = 1
a-compare:
	$(TOOL) compare cases/a-constant-speed.toml --set initial.u=square \
		--schemes backward,lax-wendroff --no-timing --out $(FIGURES)/$@
a-matrix:
	$(TOOL) analyze cases/a-constant-speed.toml --schemes backward,lax-wendroff --out $(FIGURES)/$@
c-waves:
	$(TOOL) analyze cases/c-three-point.toml --out $(FIGURES)/$@ \
		--schemes forward,backward,lax-friedrichs,lax-wendroff,centred
d-orders:
	$(TOOL) convergence cases/d4-advection-diffusion.toml --cells 50,100,200 \
		--schemes upwind,centred --out $(FIGURES)/$@
e-limiters:
	$(TOOL) analyze cases/e-limiters.toml --out $(FIGURES)/$@ \
		--schemes kurganov-tadmor:minmod,kurganov-tadmor:ospre,kurganov-tadmor:van-albada-2,kurganov-tadmor:charm
h-compare:
	$(TOOL) compare cases/h-pollutant-better.toml --set equation.diffusion=0 \
		--schemes upwind,kurganov-tadmor --no-timing --out $(FIGURES)/$@

gallery: $(VENV)/installed
	$(TOOL) run cases --jobs 2 --out results/gallery --set "output.formats=[png,html]"
	@echo "The gallery is results/gallery/report.html"

# A trial fails if it finds a fault, and the manual lists the known ones. The others still run.
trials:
	$(MAKE) -k trial-verdicts trial-references trial-estimates trial-invariance trial-bounds
trial-verdicts: $(VENV)/installed-dev
	PYTHONPATH=tests $(BIN)/python -m trials verdicts --count 2000
trial-references: $(VENV)/installed-dev
	PYTHONPATH=tests $(BIN)/python -m trials references --count 400
trial-estimates: $(VENV)/installed-dev
	PYTHONPATH=tests $(BIN)/python -m trials estimates --count 1000 --first 30000
trial-invariance: $(VENV)/installed-dev
	PYTHONPATH=tests $(BIN)/python -m trials invariance --count 400
trial-bounds: $(VENV)/installed-dev
	PYTHONPATH=tests $(BIN)/python -m trials bounds --count 2000

bench: $(VENV)/installed-peers
	$(BIN)/python benchmarks/bench.py $(ONLY)

docs: $(VENV)/installed
	$(BIN)/python docs/build.py
	$(BIN)/python tests/manual.py outputs

# Redrawing all the pictures takes minutes. For some of them: ONLY="heat lab-* gallery/i-*"
doc-figures: $(VENV)/installed
	set -f; $(BIN)/python tests/manual.py figures $(ONLY)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	$(BIN)/python -m compileall -q transportcli
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) -e ".[dev]"
	touch $@

# clawpack needs gfortran. A peer that does not install is skipped by the benchmark.
$(VENV)/installed-peers: $(VENV)/installed
	-$(INSTALL) -e ".[bench]" || $(INSTALL) devito fipy flopy distributed
	touch $@
