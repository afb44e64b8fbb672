PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-quick lint lock docs bench bench-scale

install: .venv/installed

# pip, because other installers fetch a build of torch with several GB of CUDA libraries.
.venv/installed: pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[celery,dev]"
	touch $@

demo: install
	@$(BIN)/rollrate demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

test-quick: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "not slow"

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[bench]"
	$(BIN)/python -m benchmarks

bench-scale: install
	$(BIN)/python -m benchmarks.scale

# Writes the manual's reference pages from the declarations of tables and settings.
docs: install
	$(BIN)/python -m pipelines.reference docs

# Pins the newest versions that pyproject.toml allows, other than torch's. Raise its minimums to match.
lock:
	$(PYTHON) -m venv --clear .venv-lock
	.venv-lock/bin/pip install --quiet "$$(grep ^torch== requirements.lock)" --editable ".[celery,dev]"
	.venv-lock/bin/pip list --format freeze --exclude-editable --exclude pip | sed 's/+.*//' > requirements.lock
	rm -rf .venv-lock
