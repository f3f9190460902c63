#include "core/postings.hpp"

#include <set>
#include <vector>

#include "seeded.hpp"

namespace cachematic::core {
namespace {

using Value = std::uint64_t;

TEST(Postings, AgreesWithAModel) {
  for_seeds(20, [](Random& random) {
    const std::size_t before = metered_bytes;
    {
      std::vector<Value> values(1 + random.below(40));
      std::vector<std::multiset<Value*>> model(1 + random.below(40));
      Postings<Value> postings;
      for (int step = 0; step < 1000; ++step) {
        const std::uint32_t hash = random.below(model.size());
        Value* value = &values[random.below(values.size())];
        model[hash].erase(value);
        if (random.below(1000) >= static_cast<std::uint32_t>(step)) {
          postings.add(hash, value);
          model[hash].insert(value);
        } else {
          postings.remove(hash, value);
        }
        std::multiset<Value*> seen;
        postings.visit(hash, [&](Value* found) { seen.insert(found); });
        ASSERT_TRUE(seen == model[hash]);
        ASSERT_EQ(postings.count(hash), seen.size());
        ASSERT_TRUE(seen.empty() ? postings.any(hash) == nullptr : seen.contains(postings.any(hash)));
      }
      std::multiset<Value*> all;
      std::multiset<Value*> expected;
      postings.visit_all([&](Value* found) { all.insert(found); });
      for (const auto& held : model) expected.insert(held.begin(), held.end());
      ASSERT_TRUE(all == expected);
      ASSERT_EQ(postings.empty(), expected.empty());
    }
    ASSERT_EQ(metered_bytes, before);
  });
}

TEST(Postings, ALoneValueTakesAtMostThirtyBytes) {
  Value value = 0;
  const std::size_t before = metered_bytes;
  Postings<Value> postings;
  for (std::uint32_t count = 1; count <= 20000; ++count) {
    postings.add(count, &value);
    ASSERT_LE(metered_bytes - before, 30 * count + 4096);
  }
}

TEST(Postings, GivesMemoryBack) {
  for (const std::uint32_t hashes : {1U, 20000U}) {
    std::vector<Value> values(20000);
    const std::size_t before = metered_bytes;
    Postings<Value> postings;
    for (std::uint32_t i = 0; i < values.size(); ++i) postings.add(i % hashes, &values[i]);
    const std::size_t full = metered_bytes - before;
    for (std::uint32_t i = 200; i < values.size(); ++i) postings.remove(i % hashes, &values[i]);
    EXPECT_LT(metered_bytes - before, full / 10);
    for (std::uint32_t i = 0; i < 200; ++i) postings.remove(i % hashes, &values[i]);
    EXPECT_TRUE(postings.empty());
    EXPECT_EQ(metered_bytes, before);
  }
}

}  // namespace
}  // namespace cachematic::core
