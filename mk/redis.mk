# Tests of src/redis alone, against real Redis servers and under ASan and UBSan. REDIS_ARGS goes to pytest.

REDIS_SOURCES := $(wildcard src/redis/*.cpp)

TEST_TARGETS += test-redis
SLOW_TARGETS += slow-redis

.PHONY: test-redis slow-redis
test-redis: build/redis/driver
	$(PYTHON) -m pytest -q test/unit/redis $(REDIS_ARGS)

slow-redis: build/redis/driver
	$(PYTHON) -m pytest -q -m slow test/unit/redis $(REDIS_ARGS)

# As one translation unit it compiles in a third of the time.
build/redis/driver: test/unit/redis/driver.cpp $(REDIS_SOURCES) $(wildcard src/redis/*.hpp)
	@mkdir -p $(@D)
	$(CXX) -std=c++20 -O0 -g1 -Wall -Wextra -Werror -D_GLIBCXX_ASSERTIONS -fsanitize=address,undefined \
		-fno-sanitize-recover=all -Isrc $(addprefix -include ,$(REDIS_SOURCES)) $< -lhiredis -lssl -lcrypto -lcares -o $@
