#include "core/eviction.hpp"

#include <algorithm>
#include <cmath>

namespace cachematic::core {

namespace {

// What a key counts for that is forgotten.
constexpr double kLeastCount = 0.5;
// What a miss costs outside its scope: the round trips for the lease, the verdict and the store.
constexpr double kMissSeconds = 0.0005;
// Between equal weights the one that was weighed first wins, so that a newcomer must truly outweigh its victim.
constexpr double kTieBreak = 1e-9;

std::uint32_t tag_of(std::uint64_t key) {
  return static_cast<std::uint32_t>(key >> 32U) | 1U;
}

}  // namespace

Requests::Requests(std::size_t bytes)
    : slots_(std::max<std::size_t>(bytes / sizeof(Slot) / kWays, 1) * kWays, Slot{0, -HUGE_VAL}) {}

const Requests::Slot* Requests::find(std::uint64_t key) const {
  const Slot* ways = &slots_[key % (slots_.size() / kWays) * kWays];
  const Slot* found = std::find_if(ways, ways + kWays, [&](const Slot& slot) { return slot.tag == tag_of(key); });
  return found != ways + kWays ? found : nullptr;
}

void Requests::set(std::uint64_t key, double count) {
  auto* slot = const_cast<Slot*>(find(key));
  if (slot == nullptr) {
    Slot* ways = &slots_[key % (slots_.size() / kWays) * kWays];
    slot = std::min_element(ways, ways + kWays, [](const Slot& a, const Slot& b) { return a.level < b.level; });
  }
  *slot = {tag_of(key), std::log2(count) + clock_};
}

double Requests::recent(std::uint64_t key) const {
  const Slot* slot = find(key);
  return slot != nullptr ? std::exp2(slot->level - clock_) : 0;
}

double Requests::level(std::uint64_t key) const {
  const Slot* slot = find(key);
  return slot != nullptr ? slot->level : std::log2(kLeastCount) + clock_;
}

void Requests::add(std::uint64_t key, double count, std::size_t live_entries) {
  if (count <= 0) return;
  // One report may carry a huge count, and must not wipe out what is known of all other keys.
  clock_ += std::min(count / (kHalfLife * static_cast<double>(std::max<std::size_t>(live_entries, 100))), 0.25);
  set(key, recent(key) + count);
}

double Eviction::weigh(Policy policy, const Facts& facts) {
  switch (policy) {
    case Policy::kSaving:
      return requests.level(facts.key) + std::log2((facts.seconds + kMissSeconds) / std::max(facts.bytes, 1.0));
    case Policy::kWeight:
      return 0.53 * std::log2(std::max(requests.recent(facts.key), 1.0)) * (facts.seconds + 1) +
             kTieBreak / ++sequence_;
    case Policy::kLru:
    case Policy::kFifo:
      break;
  }
  return ++sequence_;
}

}  // namespace cachematic::core
