# `make dist` and `make deb`: the PGXN archive and the Debian package, both in build/dist.

DIST_DIR ?= build/dist
DIST_NAME = cachematic-$(shell sed -n 's/^  "version": "\(.*\)",/\1/p' META.json)

# The tracked files as they now are or, in an unpacked archive, all files but the products of a build.
LIST_SOURCES = if [ -e .git ]; then git ls-files -z; else \
	find . \( -path ./build -o -name node_modules -o -name __pycache__ -o -name '.*_cache' \) -prune -o \
		! -type d ! -name '*.[od]' ! -name '*.so' -print0; fi

# $(call stage,folder) copies the sources to folder/$(DIST_NAME).
define stage
rm -rf $(1) && mkdir -p $(1)/$(DIST_NAME)
$(LIST_SOURCES) >$(1)/files
xargs -0 cp -P --preserve=mode,timestamps --parents -t $(1)/$(DIST_NAME) <$(1)/files
endef

.PHONY: dist deb
dist:
	$(call stage,$(DIST_DIR)/zip)
	cd $(DIST_DIR)/zip && zip -qrXy $(DIST_NAME).zip $(DIST_NAME)
	mv $(DIST_DIR)/zip/$(DIST_NAME).zip $(DIST_DIR) && rm -r $(DIST_DIR)/zip

# dpkg-buildpackage cleans the tree and writes beside it, so it gets a copy.
deb:
	$(call stage,$(DIST_DIR)/deb)
	cd $(DIST_DIR)/deb/$(DIST_NAME) && env -u MAKEFLAGS -u MAKELEVEL dpkg-buildpackage --build=binary --no-sign
	mv $(DIST_DIR)/deb/*.deb $(DIST_DIR) && rm -r $(DIST_DIR)/deb
