# The Node client, in clients/node.

NODE_DIR = clients/node
NODE_MODULES = $(NODE_DIR)/node_modules/.package-lock.json
NODE_BUILT = $(NODE_DIR)/dist/index.js
NODE_TEST = cd $(NODE_DIR) && PYTHON=$(PYTHON) node --test-reporter=spec
NODE_SUDO = $(if $(filter 0,$(shell id -u)),,sudo)

TEST_TARGETS += test-node
SLOW_TARGETS += slow-node
LINT_TARGETS += lint-node

.PHONY: node-build node-pack test-node slow-node lint-node

# Debian's nodejs conflicts with other builds of it, so it is not in scripts/packages.
$(NODE_MODULES): $(NODE_DIR)/package.json $(NODE_DIR)/package-lock.json
	command -v node >/dev/null || { $(NODE_SUDO) apt-get -q update && $(NODE_SUDO) env DEBIAN_FRONTEND=noninteractive \
		apt-get -q -o DPkg::Lock::Timeout=300 install -y --no-install-recommends nodejs npm; }
	cd $(NODE_DIR) && npm ci --ignore-scripts --prefer-offline --no-audit --no-fund --loglevel=error
	@touch $@

$(NODE_BUILT): $(NODE_MODULES) $(NODE_DIR)/tsconfig.json $(wildcard $(NODE_DIR)/src/*.ts $(NODE_DIR)/src/*/*.ts)
	rm -rf $(NODE_DIR)/dist
	cd $(NODE_DIR) && node_modules/.bin/tsc --noEmitOnError

node-build: $(NODE_BUILT)

node-pack: $(NODE_BUILT)
	@mkdir -p build
	cd $(NODE_DIR) && npm pack --ignore-scripts --silent --pack-destination $(CURDIR)/build

test-node: $(NODE_BUILT)
	$(NODE_TEST) test/all.mjs

slow-node: $(NODE_BUILT)
	$(NODE_TEST) test/failover.slow.mjs

lint-node: $(NODE_BUILT)
	cd $(NODE_DIR) && node_modules/.bin/eslint . && node_modules/.bin/prettier --check --log-level warn src test bench
