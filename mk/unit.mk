# Unit and property tests of the code that needs no PostgreSQL, run plainly and under ASan and UBSan.
# UNIT_ARGS goes to GoogleTest (UNIT_ARGS=--gtest_filter='Postings.*'), and UNIT_SEED to RapidCheck.

UNIT_SEED ?= 1
UNIT_SOURCES := $(wildcard test/unit/core/*.cpp src/core/*.cpp src/protocol/*.cpp)
UNIT_CXXFLAGS := -std=c++20 -O0 -Wall -Wextra -Werror -Isrc -MMD -MP
UNIT_LIBS = -lrapidcheck -lcrypto $(shell pkg-config --libs gtest_main absl_flat_hash_map absl_flat_hash_set)
UNIT_FLAGS_plain := -D_GLIBCXX_ASSERTIONS
UNIT_FLAGS_sanitized := -g1 -fsanitize=address,undefined -fno-sanitize-recover=all

define unit_variant
build/unit/$(1)/%.o: %.cpp mk/unit.mk
	@mkdir -p $$(@D)
	$$(CXX) $$(UNIT_CXXFLAGS) $$(UNIT_FLAGS_$(1)) -c $$< -o $$@

build/unit/$(1)/run: $$(UNIT_SOURCES:%.cpp=build/unit/$(1)/%.o)
	$$(CXX) $$(UNIT_FLAGS_$(1)) $$^ $$(UNIT_LIBS) -o $$@

.PHONY: test-unit-$(1)
test-unit-$(1): build/unit/$(1)/run
	RC_PARAMS="seed=$$(UNIT_SEED)" $$< --gtest_brief=1 $$(UNIT_ARGS)

-include $$(UNIT_SOURCES:%.cpp=build/unit/$(1)/%.d)
endef

.PHONY: test-unit
test-unit: test-unit-plain test-unit-sanitized
TEST_TARGETS += test-unit

$(foreach variant,plain sanitized,$(eval $(call unit_variant,$(variant))))
