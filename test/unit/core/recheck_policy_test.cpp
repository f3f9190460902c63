#include "core/recheck_policy.hpp"

#include <gtest/gtest.h>

namespace cachematic::core {
namespace {

constexpr std::int64_t kMillisecond = 1'000'000;

// Doubts come at a steady pace, and each recheck takes a millisecond, whatever was expected.
struct Doubts {
  RecheckPolicy policy;
  std::int64_t now = 0;
  std::int64_t pace = 100 * kMillisecond;
  std::int64_t expected = kMillisecond;

  std::uint32_t rechecked(std::uint32_t count, std::uint32_t shape, std::int64_t saved) {
    std::uint32_t approved = 0;
    for (std::uint32_t n = 0; n < count; n++) {
      if (!policy.approve(shape, expected, now += pace)) continue;
      policy.report(shape, expected, kMillisecond, saved);
      approved++;
    }
    return approved;
  }
};

TEST(RecheckPolicy, GoesOnOnlyWithStatementsThatSaveMoreThanTheyCost) {
  Doubts doubts;
  EXPECT_EQ(doubts.rechecked(10 * RecheckPolicy::kRetryEvery, 1, kMillisecond / 2), RecheckPolicy::kTrials + 10);
  EXPECT_EQ(doubts.rechecked(500, 2, 2 * kMillisecond), 500U);
}

TEST(RecheckPolicy, ComesBackToAStatementThatBeginsToPay) {
  Doubts doubts;
  doubts.rechecked(500, 1, 0);
  doubts.rechecked(10 * RecheckPolicy::kRetryEvery, 1, 5 * kMillisecond);
  EXPECT_EQ(doubts.rechecked(100, 1, 5 * kMillisecond), 100U);
}

TEST(RecheckPolicy, KeepsToItsShareOfACoreEvenIfItsEstimatesAreLow) {
  for (const std::int64_t expected : {kMillisecond, kMillisecond / 10}) {
    Doubts doubts{{}, 0, kMillisecond, expected};
    const double spent = static_cast<double>(doubts.rechecked(10'000, 1, 9 * kMillisecond)) * kMillisecond;
    EXPECT_NEAR(spent, RecheckPolicy::kBurst + RecheckPolicy::kShare * static_cast<double>(doubts.now),
                2 * kMillisecond);
  }
}

}  // namespace
}  // namespace cachematic::core
