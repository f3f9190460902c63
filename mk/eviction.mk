# The simulation that bench/parts/eviction.py runs.

build/bench/eviction: bench/native/eviction.cpp src/core/eviction.cpp $(wildcard src/core/*.hpp)
	@mkdir -p $(@D)
	$(CXX) -std=c++20 -O2 -DNDEBUG -Wall -Wextra -Isrc $(filter %.cpp,$^) \
		$(shell pkg-config --libs absl_flat_hash_map absl_flat_hash_set) -o $@
