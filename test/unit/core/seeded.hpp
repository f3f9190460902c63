// Properties over long random histories. RapidCheck picks the seed and reports it; the history is drawn from a plain
// generator, which is far quicker to build and run than a generated container.
#pragma once

#include <gtest/gtest.h>

#include <cstdint>
#include <random>

namespace cachematic::core {

class Random {
 public:
  explicit Random(std::uint32_t seed) : engine_(seed) {}
  std::uint32_t next() { return static_cast<std::uint32_t>(engine_()); }
  std::uint32_t below(std::size_t limit) { return static_cast<std::uint32_t>(next() % limit); }

 private:
  std::mt19937 engine_;
};

// Runs a property, written with GoogleTest's assertions, on that many seeds.
void for_seeds(int runs, void (*property)(Random&));

}  // namespace cachematic::core
