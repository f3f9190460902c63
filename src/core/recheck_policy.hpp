// Decides, under cachematic.recheck = auto, whether a doubt is worth a recheck. Times are nanoseconds.
#pragma once

#include <algorithm>
#include <cstdint>

#include "core/meter.hpp"

namespace cachematic::core {

class RecheckPolicy {
 public:
  // Rechecks take at most this share of one core, after a burst of kBurst.
  static constexpr double kShare = 0.1;
  static constexpr double kBurst = 100e6;
  // A statement gets this many rechecks to prove itself; and if it has not, one in kRetryEvery, in case things change.
  static constexpr std::uint32_t kTrials = 8;
  static constexpr std::uint32_t kRetryEvery = 64;

  // If true, `expected` has been charged, and report() must follow.
  bool approve(std::uint32_t shape, std::int64_t expected, std::int64_t now) {
    credit_ = std::min(kBurst, credit_ + static_cast<double>(now - refilled_) * kShare);
    refilled_ = now;
    if (credit_ < static_cast<double>(expected)) return false;
    if (histories_.size() > kMaxShapes) histories_.clear();
    History& history = histories_[shape];
    if (history.doubts++ >= kTrials && history.saved <= history.spent && history.doubts % kRetryEvery != 0)
      return false;
    credit_ -= static_cast<double>(expected);
    return true;
  }

  // `saved` is what the entry cost to compute if it was kept, and else 0.
  void report(std::uint32_t shape, std::int64_t expected, std::int64_t spent, std::int64_t saved) {
    constexpr double kMemory = 0.95;
    credit_ -= static_cast<double>(spent - expected);
    History& history = histories_[shape];
    history.spent = history.spent * kMemory + static_cast<double>(spent);
    history.saved = history.saved * kMemory + static_cast<double>(saved);
  }

 private:
  static constexpr std::size_t kMaxShapes = 10'000;
  struct History {
    std::uint32_t doubts = 0;
    double spent = 0, saved = 0;
  };

  Map<std::uint32_t, History> histories_;
  double credit_ = kBurst;
  std::int64_t refilled_ = 0;
};

}  // namespace cachematic::core
