# The Python client and the examples.

WHEEL_DIR ?= build

TEST_TARGETS += test-python
SLOW_TARGETS += slow-python
LINT_TARGETS += lint-python

.PHONY: test-python slow-python lint-python wheel example

test-python:
	$(PYTHON) -m pytest -q clients/python/tests

slow-python:
	$(PYTHON) -m pytest -q -m slow clients/python/tests

lint-python:
	MYPYPATH=test $(PYTHON) -m mypy --config-file clients/python/pyproject.toml clients/python/cachematic examples/blog

# From a copy, since setuptools litters the folder that it builds in.
wheel:
	rm -rf $(WHEEL_DIR)/wheel && mkdir -p $(WHEEL_DIR)/wheel
	cp -r LICENSE $(addprefix clients/python/,cachematic pyproject.toml README.md) $(WHEEL_DIR)/wheel
	$(PYTHON) -m build --wheel --no-isolation --outdir $(WHEEL_DIR) $(WHEEL_DIR)/wheel

example:
	scripts/install-deps build harness example
	$(HARNESS_PYTHON) examples/blog/start.py $(EXAMPLE_ARGS)
