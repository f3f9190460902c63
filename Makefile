EXTENSION = cachematic
MODULE_big = cachematic
DATA = $(wildcard cachematic--*.sql)
OBJS = $(patsubst %.cpp,%.o,$(sort $(wildcard src/*.cpp src/*/*.cpp))) build/pg_query.o
REGRESS = $(notdir $(basename $(wildcard sql/*.sql)))
EXTRA_CLEAN = $(OBJS:.o=.d) build

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs 2>/dev/null)
SERVER_HEADERS := $(shell $(PG_CONFIG) --includedir-server 2>/dev/null)

# gnu++20, because the server's headers use typeof. -g1 is enough for backtraces, and builds much faster.
PG_CXXFLAGS = -std=gnu++20 -g1 -Wextra -fno-semantic-interposition -fvisibility-inlines-hidden -MMD -MP
PG_CPPFLAGS = -Isrc -isystem $(SERVER_HEADERS) -DNDEBUG
SHLIB_LINK = -Wl,--version-script=src/exports.map -Wl,--as-needed -lstdc++ -lm -lhiredis -lssl -lcrypto -lcares \
	$(shell pkg-config --libs absl_flat_hash_map absl_flat_hash_set 2>/dev/null)

.DEFAULT_GOAL = all
-include mk/*.mk

# `make demo` and `make test` install what is missing, so they must work before PostgreSQL is there.
ifneq ($(and $(wildcard $(PGXS)),$(wildcard $(SERVER_HEADERS)/postgres.h)),)
# The bitcode step ignores PG_CXXFLAGS.
override with_llvm = no
include $(PGXS)
-include $(OBJS:.o=.d)
$(shlib): src/exports.map

# libpg_query defines hundreds of the server's own symbols. Linked into one object first, it can keep them to itself.
PG_QUERY_CALLS = pg_query_normalize pg_query_fingerprint pg_query_free_normalize_result pg_query_free_fingerprint_result
build/pg_query.o:
	@mkdir -p $(@D)
	ld -r $(addprefix -u ,$(PG_QUERY_CALLS)) $(shell $(CC) -print-file-name=libpg_query.a) -o $@.whole
	objcopy $(addprefix --keep-global-symbol=,$(PG_QUERY_CALLS)) $@.whole $@
else
all install:
	$(error PostgreSQL's server headers were not found: run scripts/install-deps build, or set PG_CONFIG)
endif
