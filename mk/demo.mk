# `make demo`. DEMO_ARGS goes to demo/demo.py, as in DEMO_ARGS=--seconds=60.

.PHONY: demo
demo:
	@scripts/install-deps build harness
	@echo "Building the extension"
	@$(MAKE) $(SUBMAKE_FLAGS) --silent $(if $(findstring -j,$(MAKEFLAGS)),,--jobs=$$(nproc)) all
	@$(HARNESS_PYTHON_IN_SCRATCH) demo/demo.py $(DEMO_ARGS)
