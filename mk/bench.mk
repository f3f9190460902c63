# The benchmark: see bench/README.md.

# The benchmark also runs this file alone, for the rules below.
PG_CONFIG ?= pg_config
# The root goes last, or `import cachematic` would find the extension's cachematic.so there.
BENCH := PYTHONSAFEPATH=1 PYTHONPATH=$(CURDIR)/clients/python:$(CURDIR)/test:$(CURDIR) /usr/bin/python3 -m bench

LINT_TARGETS += lint-benchmark

.PHONY: bench bench-publish lint-benchmark
bench:
	@scripts/install-deps
	@$(BENCH) $(BENCH_ARGS) $(PARTS)

bench-publish:
	@$(BENCH) --publish $(PARTS)

lint-benchmark:
	/usr/bin/python3 -m mypy --cache-dir build/mypy-bench --ignore-missing-imports --no-warn-unused-ignores bench

build/bench/lookups: bench/native/lookups.cpp src/core/key_set.cpp $(wildcard src/core/*.hpp)
	@mkdir -p $(@D)
	$(CXX) -std=c++20 -O2 -DNDEBUG -Wall -Wextra -Isrc $(filter %.cpp,$^) \
		$(shell pkg-config --libs benchmark absl_flat_hash_map absl_flat_hash_set) -o $@

build/bench/eviction: bench/native/eviction.cpp src/core/eviction.cpp $(wildcard src/core/*.hpp)
	@mkdir -p $(@D)
	$(CXX) -std=c++20 -O2 -DNDEBUG -Wall -Wextra -Isrc $(filter %.cpp,$^) \
		$(shell pkg-config --libs absl_flat_hash_map absl_flat_hash_set) -o $@

build/bench/baseline.so: bench/native/baseline.c
	@mkdir -p $(@D)
	$(CC) -O2 -Wall -shared -fPIC -isystem $(shell $(PG_CONFIG) --includedir-server) $< -o $@
