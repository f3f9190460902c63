#include "core/bloom_tree.hpp"

#include <memory>
#include <set>

#include "written_set.hpp"

namespace cachematic::core {
namespace {

struct Member {
  Member(Random& random, std::size_t count) : hashes(random_hashes(random, count)), written(hashes) {}

  std::vector<std::uint32_t> hashes;
  WrittenSet written;
};

TEST(BloomTree, VisitsExactlyTheFiltersThatContainAHash) {
  for_seeds(2, [](Random& random) {
    const std::size_t before = metered_bytes;
    std::vector<std::unique_ptr<Member>> members;
    BloomTree<Member> tree;
    for (int step = 0; step < 220 || !members.empty(); ++step) {
      if (members.empty() || random.below(8) < (step < 220 ? 6U : 1U)) {
        members.push_back(std::make_unique<Member>(random, random.below(8) == 0 ? 17000 : 1100));
        tree.add(members.back()->written.view(), members.back().get());
      } else {
        std::swap(members[random.below(members.size())], members.back());
        tree.remove(members.back().get());
        members.pop_back();
      }
      for (std::size_t probe = step % 8; probe < members.size(); probe += 8) {
        const std::uint32_t hash = members[probe]->hashes[random.below(1100)];
        std::multiset<Member*> seen;
        std::multiset<Member*> expected;
        tree.visit(hash, [&](Member* member) { seen.insert(member); });
        for (const auto& member : members) {
          if (member->written.view().contains(hash)) expected.insert(member.get());
        }
        ASSERT_TRUE(seen == expected) << "at step " << step;
      }
      std::size_t count = 0;
      tree.visit_all([&](Member*) { ++count; });
      ASSERT_EQ(count, members.size());
      ASSERT_EQ(tree.empty(), members.empty());
    }
    ASSERT_EQ(metered_bytes, before);
  });
}

TEST(BloomTree, MasksAreSmallAndSpareMostProbes) {
  Random random(1);
  const Member model(random, 2000);
  std::vector<char> bytes(model.written.view().bytes().begin(), model.written.view().bytes().end());
  std::vector<int> values(128);
  const std::size_t before = metered_bytes;
  BloomTree<int> tree;
  for (int& value : values) tree.add(KeySet({bytes.data(), bytes.size()}), &value);
  EXPECT_LT(metered_bytes - before, values.size() * kSmallFilterBytes / 6);

  // From here on a filter that is probed says yes, so each visit is a probe that the masks did not spare.
  std::fill(bytes.begin(), bytes.end(), '\xff');
  int probes = 0;
  for (const std::uint32_t hash : random_hashes(random, 1000)) tree.visit(hash, [&](int*) { ++probes; });
  EXPECT_LT(probes, 1000);
}

TEST(BloomTree, RefusesExactSetsAndSecondFilters) {
  Random random(1);
  Member exact(random, 10);
  Member filter(random, 2000);
  BloomTree<Member> tree;
  EXPECT_THROW(tree.add(exact.written.view(), &exact), std::invalid_argument);
  tree.add(filter.written.view(), &filter);
  EXPECT_THROW(tree.add(filter.written.view(), &filter), std::invalid_argument);
  tree.remove(&exact);
  EXPECT_FALSE(tree.empty());
}

}  // namespace
}  // namespace cachematic::core
