# `make fuzz`, and the short run of it in `make test`: see docs/testing.md.

SEED ?= 1
FUZZ_STATEMENTS ?= 5000
FUZZ_INPUTS ?= 500000

.PHONY: fuzz fuzz-sql fuzz-notice test-fuzz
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
