# `make lint`: every linter. Each part can also be run alone, as in `make lint-format`.

CXX_FILES = $(sort $(shell find $(wildcard src test bench) -name '*.[ch]pp' -not -path '*/node_modules/*'))
SHELL_FILES = $(shell grep -rlE '^.!/bin/(ba)?sh' $(wildcard .ci scripts test demo bench examples) \
                --exclude-dir=node_modules)
TYPED_PYTHON = $(wildcard test/harness test/chaos test/fuzz/*.py demo)
# Nearly all of clang-tidy's time goes into the headers, so it gets the sources in a few batches, each as one file.
TIDY_BATCHES = capture invalidator redis core+protocol+pg api+checker insight+maintain
TIDY_STAMPS = $(TIDY_BATCHES:%=build/tidy/%.ok)
sources_of = $(sort $(wildcard $(patsubst %,src/%/*.cpp,$(subst +, ,$(1))) $(if $(filter capture,$(1)),src/*.cpp)))
TIDY_FLAGS = -std=gnu++20 -D_GNU_SOURCE -Isrc -isystem $(SERVER_HEADERS)

LINT_TARGETS += lint-format lint-flake8 lint-mypy lint-shell lint-tidy

.PHONY: lint lint-format lint-flake8 lint-mypy lint-shell lint-tidy

lint:
	scripts/install-deps lint $(TEST_PACKAGES)
	$(MAKE) $(SUBMAKE_FLAGS) $(LINT_TARGETS)

lint-format:
	@clang-format --dry-run --Werror $(CXX_FILES)

lint-flake8:
	$(PYTHON) -m flake8

lint-mypy:
	$(PYTHON) -m mypy $(TYPED_PYTHON)

lint-shell:
	shellcheck $(SHELL_FILES)

lint-tidy: $(TIDY_STAMPS)

build/tidy/%.ok: $(filter src/%,$(CXX_FILES)) .clang-tidy
	@mkdir -p $(@D)
	@echo clang-tidy $*
	@printf '#include "%s"\n' $(patsubst src/%,%,$(call sources_of,$*)) >$(@:.ok=.cpp)
	@clang-tidy --quiet $(@:.ok=.cpp) -- $(TIDY_FLAGS) -fno-caret-diagnostics
	@touch $@
