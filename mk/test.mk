# `make test`, `make demo` and their kin work on a machine with nothing installed. PGXS can be included only once
# its package is there, so each installs first and then calls make again.

PYTHON ?= /usr/bin/python3
HARNESS_PYTHON = PYTHONPATH=$(CURDIR)/test $(PYTHON)
SUBMAKE_FLAGS = --no-print-directory

# The lists in scripts/packages that the given targets need: all but the benchmarks' and the linters', unless a
# target is named after one of those.
PACKAGE_LISTS = $(basename $(notdir $(wildcard scripts/packages/*.txt)))
packages_for = $(sort $(filter-out bench lint,$(PACKAGE_LISTS)) $(filter $(subst -, ,$(1)),$(PACKAGE_LISTS)))

TEST_TARGETS += test-system
SLOW_TARGETS += slow-system

.PHONY: test test-slow test-system slow-system

# The lists are expanded in the recipes, by when every makefile has added to them.
test:
	scripts/install-deps $(call packages_for,$(TEST_TARGETS))
	$(MAKE) $(SUBMAKE_FLAGS) all
	scripts/with-scratch $(MAKE) $(SUBMAKE_FLAGS) $(TEST_TARGETS)

test-slow:
	scripts/install-deps $(call packages_for,$(SLOW_TARGETS))
	$(MAKE) $(SUBMAKE_FLAGS) all
	scripts/with-scratch $(MAKE) $(SUBMAKE_FLAGS) $(SLOW_TARGETS)

test-system:
	$(PYTHON) -m pytest -q test/system

slow-system:
	$(PYTHON) -m pytest -q -m slow test/system
