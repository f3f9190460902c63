// What an entry is worth keeping for. The lightest goes first, and a newcomer that is the lightest is not admitted.
#pragma once

#include <cstdint>

#include "core/meter.hpp"

namespace cachematic::core {

enum class Policy : int {
  kSaving,  // requests that would hit × time to compute, over the size when bytes are what is short
  kWeight,  // 0.53 · log2(requests) · (seconds to compute + 1)
  kLru,
  kFifo,
};

// How often each key was asked for lately, whether or not it is live. Keys are given by their hashes.
class Requests {
 public:
  // A count halves in this many requests for each live entry.
  static constexpr double kHalfLife = 20;

  explicit Requests(std::size_t bytes);

  void add(std::uint64_t key, double count, std::size_t live_entries);
  double recent(std::uint64_t key) const;
  // log2 of the count, plus the half-lives so far: unlike the count itself, it stays in order as time passes.
  double level(std::uint64_t key) const;

 private:
  static constexpr std::size_t kWays = 4;
  struct __attribute__((packed)) Slot {
    std::uint32_t tag;
    double level;
  };

  const Slot* find(std::uint64_t key) const;
  void set(std::uint64_t key, double count);

  Vector<Slot> slots_;  // when a key's ways are full, the least wanted is forgotten
  double clock_ = 0;
};

class Eviction {
 public:
  struct Facts {
    std::uint64_t key;
    double seconds;  // to compute
    double bytes;    // of the value; 0 if that does not count
  };

  explicit Eviction(std::size_t bytes) : requests(bytes) {}

  // For an entry that is new, or has just been asked for. Under kFifo only the first matters.
  double weigh(Policy policy, const Facts& facts);

  Requests requests;

 private:
  double sequence_ = 0;
};

}  // namespace cachematic::core
