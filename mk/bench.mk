# The benchmark: see bench/README.md.

PG_CONFIG ?= pg_config
BENCH := PYTHONPATH=test:clients/python:clients/python/src /usr/bin/python3 -m bench

.PHONY: bench bench-publish
bench:
	@scripts/install-deps
	@$(BENCH) $(BENCH_ARGS) $(PARTS)

bench-publish:
	@$(BENCH) --publish $(PARTS)

build/bench/lookups: bench/native/lookups.cpp src/core/key_set.cpp $(wildcard src/core/*.hpp)
	@mkdir -p $(@D)
	$(CXX) -std=c++20 -O2 -DNDEBUG -Wall -Wextra -Isrc $(filter %.cpp,$^) \
		$(shell pkg-config --libs benchmark absl_flat_hash_map absl_flat_hash_set) -o $@

build/bench/baseline.so: bench/native/baseline.c
	@mkdir -p $(@D)
	$(CC) -O2 -Wall -shared -fPIC -isystem $(shell $(PG_CONFIG) --includedir-server) $< -o $@
