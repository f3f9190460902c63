// The recent calls of one scope name, from which cachematic.advice draws its verdict.
#pragma once

#include "protocol/listing.hpp"
// The server's headers go last.
#include "invalidator/why.hpp"

namespace cachematic::insight {

// A HyperLogLog counter, to within about 3 %.
class Distinct {
 public:
  void add(std::uint64_t hash);
  double count_with(const Distinct& other) const;

 private:
  core::Vector<uint8> registers_;  // empty until the first
};

// The most frequent of some values, if one is the majority, and a lower bound on how often it came.
template <class Value>
struct Majority {
  Value value{};
  std::int64_t lead = 0, seen = 0;

  void add(Value next) {
    if (lead == 0 && next != value) *this = {next, 0, 0};
    lead += next == value ? 1 : -1;
    seen += next == value ? 1 : 0;
  }
};

// The digest of each key's last value. It forgets a key when another takes its place.
class LastValues {
 public:
  explicit LastValues(std::size_t bytes) : limit_(bytes / sizeof(Slot)) {}
  // Whether the value differs from the key's last, if that is known.
  std::optional<bool> changed(std::uint64_t key, std::uint32_t digest);

 private:
  struct Slot {
    std::uint32_t tag, digest;
  };
  std::size_t limit_;
  core::Vector<Slot> slots_;
};

class Evidence {
 public:
  struct Figures {
    double calls, hit_rate;
    std::optional<double> changeability, shareability, compute_seconds;
    double hit_seconds, saved_seconds;  // each for one call
    Oid wants_full_rows = InvalidOid;
    std::pair<Oid, AttrNumber> busy_column{};
    bool wants_ttl = false;
  };

  void add_report(const protocol::Report& report, std::uint64_t key, protocol::Packed<std::uint32_t> digests,
                  LastValues& last);
  void add_scope(protocol::Refusal refusal, protocol::Instant duration);
  void add_drop(const invalidator::Why& why);
  Figures figures() const;

 private:
  struct Counts {
    double hits, misses, hit_seconds, miss_seconds;  // as reported
    double scopes, timed_scopes, scope_seconds, ttl_refusals;
    double changed, unchanged;  // of the values that were computed again
    double drops;               // by a write

    double calls() const { return hits + std::max(misses, scopes); }
    Counts operator+(const Counts& other) const;
  };
  struct Window {
    Counts counts{};
    Distinct keys, sessions, pairs;
    Majority<Oid> guessed_table;
    Majority<std::pair<Oid, AttrNumber>> busy_column;
  };

  Window& current();

  // Two windows, so that the advice follows the workload and yet always has enough calls.
  Window current_, previous_;
  protocol::Instant opened_ = 0;
};

}  // namespace cachematic::insight
