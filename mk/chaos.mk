# `make chaos`: see docs/testing.md.

SEED ?= 1
CHAOS_SECONDS ?= 120

.PHONY: chaos
chaos:
	scripts/install-deps build harness
	$(HARNESS_PYTHON_IN_SCRATCH) -m chaos --seed $(SEED) --seconds $(CHAOS_SECONDS) $(CHAOS_ARGS)
