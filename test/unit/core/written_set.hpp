// A key set with its own bytes.
#pragma once

#include <vector>

#include "core/key_set.hpp"
#include "seeded.hpp"

namespace cachematic::core {

inline std::vector<std::uint32_t> random_hashes(Random& random, std::size_t count) {
  std::vector<std::uint32_t> hashes(count);
  for (std::uint32_t& hash : hashes) hash = random.next();
  return hashes;
}

// Written at an odd address into dirty memory of exactly the stated capacity, so that the sanitizers see any excess.
class WrittenSet {
 public:
  explicit WrittenSet(const std::vector<std::uint32_t>& hashes)
      : bytes_(1 + key_set_capacity(hashes.size()), '\xff'), size_(write_key_set(hashes, bytes_.data() + 1)) {}

  KeySet view() const { return KeySet({bytes_.data() + 1, size_}); }

 private:
  std::vector<char> bytes_;
  std::size_t size_;
};

}  // namespace cachematic::core
