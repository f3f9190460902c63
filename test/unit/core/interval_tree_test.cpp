#include "core/interval_tree.hpp"

#include <bit>
#include <deque>
#include <stdexcept>
#include <vector>

#include "seeded.hpp"

namespace cachematic::core {
namespace {

// Endpoints point into their owner, as by-reference Datums do.
struct Bound {
  int number = 0;
  bool erased = false;
};

struct Owner {
  Owner(int from, int to) : low{from}, high{to} {}

  Interval interval() const {
    Interval result;
    if (has_low) result.low = std::bit_cast<std::uintptr_t>(&low);
    if (has_high) result.high = std::bit_cast<std::uintptr_t>(&high);
    return result;
  }
  bool holds(int point) const { return (!has_low || low.number <= point) && (!has_high || point <= high.number); }

  Bound low, high;
  bool has_low = true, has_high = true;
  int visits = 0;
};

struct Comparisons {
  long made = 0;
  long failing = -1;
};

struct Order {
  static int read(std::uintptr_t endpoint) {
    const auto* bound = std::bit_cast<const Bound*>(endpoint);
    if (bound->erased) throw std::logic_error("compared an endpoint of an erased interval");
    return bound->number;
  }
  int bounds(std::uintptr_t a, std::uintptr_t b) const { return point(read(a), b); }
  int point(int probe, std::uintptr_t b) const {
    if (comparisons->made++ == comparisons->failing) throw std::runtime_error("comparison failed");
    return probe - read(b);
  }

  Comparisons* comparisons;
};

using Tree = IntervalTree<Owner, Order>;

// A tree, and the plain list that it must agree with.
struct Model {
  void insert(int low, int high, bool has_low = true, bool has_high = true) {
    Owner& owner = owners.emplace_back(low, high);
    owner.has_low = has_low;
    owner.has_high = has_high;
    live.push_back(&owner);
    tree.insert(owner.interval(), &owner);
  }

  void erase(std::size_t i) {
    tree.erase(live[i]->interval(), live[i]);
    live[i]->low.erased = live[i]->high.erased = true;
    live[i] = live.back();
    live.pop_back();
  }

  bool agrees_at(int point) {
    long surplus = 0;
    tree.stab(point, [&](Owner* owner) { ++owner->visits, ++surplus; });
    for (Owner* owner : live) {
      if (owner->visits != (owner->holds(point) ? 1 : 0)) return false;
      surplus -= std::exchange(owner->visits, 0);
    }
    return surplus == 0 && tree.size() == live.size();
  }

  Comparisons comparisons;
  std::deque<Owner> owners;
  std::vector<Owner*> live;
  Tree tree{Order{&comparisons}};
};

TEST(IntervalTree, AgreesWithAListAndForgetsErasedEndpoints) {
  for_seeds(12, [](Random& random) {
    const std::size_t before = metered_bytes;
    const std::uint32_t domain = 1U << (1 + random.below(12));
    const std::uint32_t longest = 2 + random.below(domain);
    const auto draw = [&](std::uint32_t limit) { return static_cast<int>(random.below(limit)); };
    Model model;
    for (int step = 0; step < 2500 || !model.live.empty(); ++step) {
      if (model.live.empty() || draw(5) < (step < 2500 ? 4 : 1)) {
        const int low = draw(domain);
        model.insert(low, low + draw(longest) - 1, draw(30) != 0, draw(30) != 0);
      } else {
        model.erase(random.below(model.live.size()));
      }
      ASSERT_TRUE(step % 23 != 0 || model.agrees_at(draw(domain + 2) - 1)) << "at step " << step;
    }
    ASSERT_TRUE(model.tree.empty());
    ASSERT_EQ(metered_bytes, before);
  });
}

TEST(IntervalTree, HoldsEachPairOnce) {
  Comparisons comparisons;
  Tree tree(Order{&comparisons});
  Owner narrow(1, 2);
  Owner wide(1, 9);
  Owner same_as_wide(1, 9);
  tree.erase(wide.interval(), &wide);
  tree.insert(wide.interval(), &wide);
  tree.insert(same_as_wide.interval(), &wide);
  tree.insert(narrow.interval(), &wide);
  tree.erase(wide.interval(), &narrow);
  tree.visit_all([](Owner* owner) { ++owner->visits; });
  EXPECT_EQ(wide.visits, 2);
  tree.erase(same_as_wide.interval(), &wide);
  tree.stab(5, [](Owner*) { ADD_FAILURE() << "the wide interval is still there"; });
  EXPECT_EQ(tree.size(), 1U);
}

TEST(IntervalTree, AStabMakesFewComparisonsEvenPastLongIntervals) {
  constexpr int kCount = 30000;
  const std::size_t before = metered_bytes;
  Model model;
  model.insert(0, 10 * kCount);
  for (int i = 0; i < kCount; ++i) model.insert(10 * i, 10 * i + 5);
  EXPECT_LT(metered_bytes - before, 40U * kCount);
  int visited = 0;
  model.tree.visit_all([&](Owner*) { ++visited; });
  EXPECT_EQ(visited, kCount + 1);
  for (int point = 0; point < 10 * kCount; point += 997) {
    model.comparisons.made = 0;
    model.tree.stab(point, [](Owner*) {});
    ASSERT_LE(model.comparisons.made, 34) << "at " << point;
  }
}

TEST(IntervalTree, IsDestroyedCleanlyAfterAComparisonThrows) {
  for_seeds(40, [](Random& random) {
    const std::size_t before = metered_bytes;
    {
      Model model;
      model.comparisons.failing = random.below(20000);
      const auto churn = [&] {
        for (;;) {
          while (model.live.size() < 600) model.insert(static_cast<int>(random.below(500)), 500);
          while (!model.live.empty()) model.erase(random.below(model.live.size()));
        }
      };
      ASSERT_THROW(churn(), std::runtime_error);
      for (Owner& owner : model.owners) owner.low.erased = owner.high.erased = true;
    }
    ASSERT_EQ(metered_bytes, before);
  });
}

}  // namespace
}  // namespace cachematic::core
