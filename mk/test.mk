# `make test`, `make demo` and their kin work on a machine with nothing installed. PGXS can be included only once
# its package is there, so each installs first and then calls make again.

PYTHON ?= /usr/bin/python3
HARNESS_PYTHON = PYTHONPATH=$(CURDIR)/test $(PYTHON)
HARNESS_PYTHON_IN_SCRATCH = PYTHONPATH=$(CURDIR)/test scripts/with-scratch $(PYTHON)
SUBMAKE_FLAGS = --no-print-directory

# The lists in scripts/packages that the given targets need: all but the heavy ones, unless a target is named
# after one of those.
PACKAGE_LISTS = $(basename $(notdir $(wildcard scripts/packages/*.txt)))
packages_for = $(sort $(filter-out bench deb lint,$(PACKAGE_LISTS)) $(filter $(subst -, ,$(1)),$(PACKAGE_LISTS)))

# The longest goes first, so that under -j the others run beside it.
TEST_TARGETS := test-system $(TEST_TARGETS) test-regress test-pgtap test-fuzz
SLOW_TARGETS += slow-system

.PHONY: ci-packages test test-slow test-system slow-system

# The lists are expanded in the recipes, by when every makefile has added to them.
test:
	scripts/install-deps $(call packages_for,$(TEST_TARGETS))
	$(MAKE) $(SUBMAKE_FLAGS) all
	scripts/with-scratch $(MAKE) $(SUBMAKE_FLAGS) $(TEST_TARGETS)

test-slow:
	scripts/install-deps $(call packages_for,deb $(SLOW_TARGETS))
	$(MAKE) $(SUBMAKE_FLAGS) all
	scripts/with-scratch $(MAKE) $(SUBMAKE_FLAGS) $(SLOW_TARGETS)

ci-packages:
	scripts/install-deps lint $(call packages_for,$(TEST_TARGETS) $(LINT_TARGETS))

test-system:
	$(PYTHON) -m pytest -q test/system

slow-system:
	$(PYTHON) -m pytest -q -m slow test/system

# The demo, and the long runs. docs/testing.md explains the variables.

SEED ?= 1
CHAOS_SECONDS ?= 120
FUZZ_STATEMENTS ?= 5000
FUZZ_INPUTS ?= 500000

.PHONY: demo chaos fuzz fuzz-sql fuzz-notice test-fuzz test-regress test-pgtap

demo:
	@scripts/install-deps build harness
	@echo "Building the extension"
	@$(MAKE) $(SUBMAKE_FLAGS) --silent $(if $(findstring -j,$(MAKEFLAGS)),,--jobs=$$(nproc)) all
	@$(HARNESS_PYTHON_IN_SCRATCH) demo/demo.py $(DEMO_ARGS)

chaos:
	scripts/install-deps build harness
	$(HARNESS_PYTHON_IN_SCRATCH) -m chaos --seed $(SEED) --seconds $(CHAOS_SECONDS) $(CHAOS_ARGS)

fuzz:
	scripts/install-deps build harness fuzz
	scripts/with-scratch $(MAKE) $(SUBMAKE_FLAGS) fuzz-notice fuzz-sql

fuzz-sql:
	$(HARNESS_PYTHON) test/fuzz/smith.py --seed $(SEED) --statements $(FUZZ_STATEMENTS)

fuzz-notice: build/fuzz/notice
	$< -seed=$(SEED) -runs=$(FUZZ_INPUTS) -max_len=5000 -verbosity=0 -print_final_stats=1 -artifact_prefix=build/fuzz/

build/fuzz/notice: test/fuzz/notice_fuzzer.cpp src/protocol/notice.cpp $(wildcard src/protocol/*.hpp)
	@mkdir -p $(@D)
	clang++ -std=c++20 -O1 -g -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all -Isrc \
	    $(filter %.cpp,$^) -lcrypto -o $@

test-fuzz: FUZZ_STATEMENTS = 1000
test-fuzz: FUZZ_INPUTS = 20000
test-fuzz: fuzz-notice fuzz-sql

# These two suites run against any server that has the library loaded: `make installcheck`, and pg_prove.
WITH_STACK = $(HARNESS_PYTHON) -m harness --no-extension --

test-regress:
	$(WITH_STACK) $(MAKE) $(SUBMAKE_FLAGS) installcheck || { cat regression.diffs; exit 1; }

test-pgtap:
	$(WITH_STACK) pg_prove test/pgtap/*.sql
