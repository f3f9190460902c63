#include "core/graph.hpp"

#include <algorithm>
#include <map>
#include <set>
#include <string>

#include "core/pool.hpp"
#include "core/ranking.hpp"
#include "seeded.hpp"

namespace cachematic::core {
namespace {

using Keys = std::set<std::string>;

struct Expected {
  std::set<Token> tokens;
  Keys inners;
  std::int64_t expires = INT64_MAX;
};
using Model = std::map<std::string, Expected>;

Keys sweep(Graph& graph) {
  Keys gone;
  graph.sweep([&](const Entry& entry, std::size_t) { EXPECT_TRUE(gone.emplace(entry.key()).second); });
  return gone;
}

Keys with_outers(const Model& model, Keys keys) {
  for (std::size_t before = 0; before != keys.size();) {
    before = keys.size();
    for (const auto& [key, entry] : model) {
      if (std::ranges::any_of(entry.inners, [&](const auto& inner) { return keys.contains(inner); })) keys.insert(key);
    }
  }
  return keys;
}

void compare(const Graph& graph, const Model& model, Token token) {
  ASSERT_EQ(graph.size(), model.size());
  Keys relying;
  std::int64_t earliest = INT64_MAX;
  for (const auto& [key, entry] : model) {
    if (entry.tokens.contains(token)) relying.insert(key);
    earliest = std::min(earliest, entry.expires);
  }
  Keys found;
  for (const Entry* entry : graph.relying_on({&token, 1})) ASSERT_TRUE(found.emplace(entry->key()).second);
  ASSERT_TRUE(found == relying);
  ASSERT_EQ(graph.next_expiry(), earliest);
}

TEST(Graph, AgreesWithAModel) {
  for_seeds(20, [](Random& random) {
    const std::size_t before = metered_bytes;
    {
      Graph graph;
      Model model;
      for (int step = 0; step < 300; step++) {
        const std::string key = std::to_string(random.below(25));
        const std::string other = std::to_string(random.below(25));
        ASSERT_EQ(graph.find(key) != nullptr, model.contains(key));
        Entry& entry = model.contains(key) ? *graph.find(key) : graph.add(key, step);
        Expected& expected = model[key];
        const std::uint32_t action = random.below(6);
        if (action < 2) {
          const std::array<Token, 2> tokens{random.below(4), 4 + random.below(4)};
          graph.rely_on(entry, tokens);
          expected.tokens.insert(tokens.begin(), tokens.end());
        } else if (action < 4 && model.contains(other)) {
          Graph::nest(entry, *graph.find(other));
          expected.inners.insert(other);
        } else if (action == 4) {
          const std::int64_t time = random.below(50);
          graph.expire_by(entry, time);
          expected.expires = std::min(expected.expires, time);
        } else if (action == 5) {
          ASSERT_TRUE(graph.doom(entry));
          ASSERT_FALSE(graph.doom(entry));
          const Keys gone = with_outers(model, {key});
          ASSERT_TRUE(sweep(graph) == gone);
          for (const std::string& lost : gone) model.erase(lost);
        }
        ASSERT_NO_FATAL_FAILURE(compare(graph, model, random.below(8)));
      }
    }
    ASSERT_EQ(metered_bytes, before);
  });
}

TEST(Graph, AnInnerEntryOutlivesItsOuter) {
  Graph graph;
  Entry& inner = graph.add("inner", 0);
  Entry& outer = graph.add("outer", 0);
  Graph::nest(outer, inner);
  graph.doom(outer);
  EXPECT_TRUE(sweep(graph) == Keys{"outer"});
  graph.add("outer", 0);
  graph.doom(inner);
  EXPECT_TRUE(sweep(graph) == Keys{"inner"});
}

TEST(Graph, ALongChainFallsWithoutRecursion) {
  Graph graph;
  Entry* last = &graph.add("0", 0);
  for (int n = 1; n < 20'000; n++) {
    Entry& outer = graph.add(std::to_string(n), 0);
    Graph::nest(outer, *std::exchange(last, &outer));
  }
  graph.doom(*graph.find("0"));
  graph.sweep([](const Entry&, std::size_t) {});
  EXPECT_EQ(graph.size(), 0U);
}

TEST(Ranking, GivesTheLightestAfterAnyChange) {
  for_seeds(20, [](Random& random) {
    Ranking ranking;
    std::map<Ranking::Id, double> model;
    for (int step = 0; step < 500; step++) {
      const Ranking::Id id = random.below(60);
      if (model.contains(id) && random.below(2) == 0) {
        ranking.remove(id);
        model.erase(id);
      } else {
        ranking.weigh(id, model[id] = random.below(100));
        ASSERT_EQ(ranking.weight(id), model[id]);
      }
      ASSERT_EQ(ranking.empty(), model.empty());
      for (const auto& [member, weight] : model) ASSERT_TRUE(model.at(ranking.lightest()) <= weight);
    }
  });
}

TEST(Pool, HoldsEachTextOnceAndOnlyWhileItIsUsed) {
  Pool pool;
  const std::string text(10'000, 'x');
  const std::size_t before = metered_bytes;
  Pool::Text first = pool.intern(text);
  Pool::Text second = pool.intern(text);
  EXPECT_EQ(first.get(), second.get());
  EXPECT_NE(pool.intern("other").get(), first.get());
  EXPECT_LT(metered_bytes, before + 2 * text.size());
  first.reset();
  EXPECT_EQ(std::string_view(*second), text);
  second.reset();
  EXPECT_LT(metered_bytes, before + text.size());
  EXPECT_EQ(std::string_view(*pool.intern(text)), text);
}

}  // namespace
}  // namespace cachematic::core
