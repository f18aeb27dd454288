PYTHON ?= python3
BIN := .venv/bin
PACKAGES := models gallery problem numerics data fd audit pinn dynamics sweep compare estimate suite cli

.PHONY: install demo test lint suite slow-tests lowest-test references paper-tables scoreboard gallery docs benchmarks long-benchmarks

install: .venv/installed

# pip compiles on one core. Some packages ship files for other Pythons, which need not compile.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt -e ".[dev]"
	$(BIN)/python -m compileall -qq -j 0 .venv/lib || true
	touch $@

demo: install
	$(BIN)/macropinn run bs -o out/demo/bs
	$(BIN)/macropinn run bank --quick -o out/demo/bank

# mypy finds the folders as one package through a link named after it.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .mypy && ln -sfn .. .mypy/macropinn
	$(BIN)/mypy $(addprefix -p macropinn.,$(PACKAGES))

# mypy uses one core, so the tests start beside it.
test: install
	$(MAKE) -j 2 lint suite

suite: install
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

slow-tests: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# In an environment of its own, with each dependency at the lowest version that pyproject.toml allows.
lowest-test:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\)[^>]*>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/pins.txt -e ".[dev]"
	.venv-lowest/bin/pytest -n 2 --dist worksteal -m "not slow"

references: install
	$(BIN)/python benchmarks/make_references.py

paper-tables: install
	$(BIN)/python benchmarks/paper_tables.py

scoreboard: install
	$(BIN)/python benchmarks/scoreboard.py

gallery: install
	$(BIN)/python benchmarks/gallery_page.py

docs: install
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	$(BIN)/sphinx-build --quiet --fail-on-warning docs out/site

# Each entry is a script, and then any of its parts. docs/benchmarks.md says what they measure.
QUICK := suite_scores "gallery classical networks" "systems networks" "audit accuracy" \
	"many_states orchard" "transitions classical" "jumps closed_forms households two_assets" \
	"policy hank hank_shock" "aggregate_risk first_order globally" own_network surrogates \
	"estimation declared coverage" "classical speed command_line" households peers "pinn_accuracy bs"
LONG := paper_tables "pinn_accuracy bank closed_forms" "estimation bs bank" race paper_recipes \
	"classical convergence uncertainty scaling sweeps large_table" classical_coverage error_factors \
	"gallery two_states" regimes "jumps scaling" "transitions scaling stated" stated_errors \
	"many_states classical networks step_cost" "policy families panels calibration" \
	"aggregate_risk exact_families" "systems other_parameters estimation" "audit systems"

benchmarks: SCRIPTS = $(QUICK)
long-benchmarks: SCRIPTS = $(LONG)
benchmarks long-benchmarks: install
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	for entry in $(SCRIPTS); do \
		set -- $$entry; script=$$1; shift; $(BIN)/python benchmarks/$$script.py "$$@" || exit 1; \
	done
