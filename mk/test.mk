# `make test`, `make demo` and their kin work on a machine with nothing installed. PGXS can be included only once
# its package is there, so each installs first and then calls make again.

PYTHON ?= /usr/bin/python3
HARNESS_PYTHON = PYTHONPATH=$(CURDIR)/test $(PYTHON)
HARNESS_PYTHON_IN_SCRATCH = PYTHONPATH=$(CURDIR)/test scripts/with-scratch $(PYTHON)
SUBMAKE_FLAGS = --no-print-directory

# Every list in scripts/packages but the heavy ones.
TEST_PACKAGES = $(filter-out bench deb lint,$(basename $(notdir $(wildcard scripts/packages/*.txt))))

# The longest goes first, so that under -j the others run beside it.
TEST_TARGETS := test-system $(TEST_TARGETS) test-regress test-pgtap test-fuzz
SLOW_TARGETS += slow-system

.PHONY: ci-packages test test-slow test-system slow-system test-regress test-pgtap

# The lists are expanded in the recipes, by when every makefile has added to them.
test:
	scripts/install-deps $(TEST_PACKAGES)
	$(MAKE) $(SUBMAKE_FLAGS) all
	scripts/with-scratch $(MAKE) $(SUBMAKE_FLAGS) $(TEST_TARGETS)

test-slow:
	scripts/install-deps deb $(TEST_PACKAGES)
	$(MAKE) $(SUBMAKE_FLAGS) all
	scripts/with-scratch $(MAKE) $(SUBMAKE_FLAGS) $(SLOW_TARGETS)

ci-packages:
	scripts/install-deps lint $(TEST_PACKAGES)

test-system:
	$(PYTHON) -m pytest -q test/system

slow-system:
	$(PYTHON) -m pytest -q -m slow test/system

# These two suites run against any server that has the library loaded: `make installcheck`, and pg_prove.
WITH_STACK = $(HARNESS_PYTHON) -m harness --no-extension --

test-regress:
	$(WITH_STACK) $(MAKE) $(SUBMAKE_FLAGS) installcheck || { cat regression.diffs; exit 1; }

test-pgtap:
	$(WITH_STACK) pg_prove test/pgtap/*.sql
