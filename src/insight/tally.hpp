// The counts that are kept for each scope name and each table.
#pragma once

#include <numeric>

#include "invalidator/why.hpp"

namespace cachematic::insight {

// The upper bounds of the histogram of commit-to-drop lag, in microseconds. The SQL script repeats them.
constexpr std::array<std::int64_t, 13> kLagBounds{500,     1'000,   2'500,   5'000,     10'000,    25'000,   50'000,
                                                  100'000, 250'000, 500'000, 1'000'000, 2'500'000, 5'000'000};

struct Tally {
  std::int64_t hits = 0, reported_misses = 0, admitted = 0;
  std::array<std::int64_t, protocol::kRefusals> refusals{};
  std::array<std::int64_t, invalidator::kCauses> drops{};
  std::array<std::int64_t, kLagBounds.size() + 1> lags{};
  double lag_seconds = 0;

  void add_scope(protocol::Refusal refusal) {
    (refusal == protocol::Refusal::kNone ? admitted : refusals.at(static_cast<std::size_t>(refusal)))++;
  }
  void add_drop(invalidator::Cause cause) { drops.at(static_cast<std::size_t>(cause))++; }
  void add_lag(std::int64_t microseconds) {
    lags.at(std::ranges::lower_bound(kLagBounds, microseconds) - kLagBounds.begin())++;
    lag_seconds += static_cast<double>(microseconds) / 1e6;
  }

  std::int64_t scopes() const { return std::accumulate(refusals.begin(), refusals.end(), admitted); }
  // Every scope is a miss, and a client may also compute without one.
  std::int64_t misses() const { return std::max(reported_misses, scopes()); }
};

}  // namespace cachematic::insight
