#include "core/key_set.hpp"

#include <set>
#include <type_traits>

#include "written_set.hpp"

namespace cachematic::core {
namespace {

static_assert(std::is_trivially_copyable_v<KeySet>);

// Consecutive numbers: the filter must not rely on its input being well mixed.
std::vector<std::uint32_t> first_numbers(std::size_t count, int copies = 1) {
  std::vector<std::uint32_t> hashes(count * copies);
  for (std::size_t i = 0; i < hashes.size(); ++i) hashes[i] = static_cast<std::uint32_t>(i % count);
  return hashes;
}

TEST(KeySet, TheEmptySetContainsNothing) {
  const WrittenSet written({});
  EXPECT_TRUE(written.view().exact());
  EXPECT_EQ(written.view().size(), 0U);
  EXPECT_FALSE(written.view().contains(0));
}

TEST(KeySet, FewDistinctHashesAreExactAndSorted) {
  for_seeds(60, [](Random& random) {
    auto pool = random_hashes(random, 1 + random.below(1U << random.below(11)));
    pool.front() = 0;
    pool.back() = UINT32_MAX;
    std::vector<std::uint32_t> hashes(1 + random.below(4 * pool.size()));
    for (std::uint32_t& hash : hashes) hash = pool[random.below(pool.size())];
    const std::set<std::uint32_t> expected(hashes.begin(), hashes.end());
    const WrittenSet written(hashes);
    const KeySet set = written.view();
    ASSERT_TRUE(set.exact());
    ASSERT_EQ(set.size(), expected.size());
    std::size_t i = 0;
    for (const std::uint32_t hash : expected) ASSERT_EQ(set[i++], hash);
    for (const std::uint32_t hash : pool) ASSERT_EQ(set.contains(hash), expected.contains(hash));
  });
}

TEST(KeySet, TheFormFollowsTheNumberOfDistinctHashes) {
  const auto bytes = [](std::size_t count, int copies) {
    return WrittenSet(first_numbers(count, copies)).view().bytes().size();
  };
  EXPECT_EQ(bytes(kMaxExactKeys, 20), 4 * kMaxExactKeys);
  EXPECT_EQ(bytes(kMaxExactKeys + 1, 1), kSmallFilterBytes);
  EXPECT_EQ(bytes(kMaxSmallFilterKeys, 1), kSmallFilterBytes);
  EXPECT_EQ(bytes(kMaxSmallFilterKeys, 2), kSmallFilterBytes);
  EXPECT_EQ(bytes(kMaxSmallFilterKeys + 1000, 1), kLargeFilterBytes);
}

TEST(KeySet, FiltersMissNothingAndKeepTheStatedFalsePositiveRate) {
  struct Case {
    std::size_t count;
    int copies;
    double rate;
  };
  constexpr std::uint32_t kProbes = 400000;
  for (const Case& c : {Case{4096, 1, 0.0002}, Case{16384, 1, 0.006}, Case{16500, 2, 0.006}, Case{32768, 1, 0.0002},
                        Case{kMaxKeys, 1, 0.006}}) {
    const WrittenSet written(first_numbers(c.count, c.copies));
    const KeySet set = written.view();
    std::size_t found = 0;
    for (std::uint32_t hash = 0; hash < c.count; ++hash) found += set.contains(hash) ? 1 : 0;
    EXPECT_EQ(found, c.count);
    double wrong = 0;
    for (std::uint32_t i = 0; i < kProbes; ++i) wrong += set.contains(kMaxKeys + i) ? 1 : 0;
    EXPECT_LT(wrong / kProbes, c.rate) << "with " << c.count << " hashes";
  }
}

}  // namespace
}  // namespace cachematic::core
