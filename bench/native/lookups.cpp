// Look-ups in the core's indexes, each beside a linear scan of the same data. Names are kind/side/size.
#include <benchmark/benchmark.h>

#include <algorithm>
#include <cstdint>
#include <map>
#include <random>
#include <string>
#include <vector>

#include "core/bloom_tree.hpp"
#include "core/interval_tree.hpp"
#include "core/key_set.hpp"
#include "core/postings.hpp"

namespace {

using namespace cachematic::core;

std::uint32_t hash_of(std::uint64_t number) {
  return static_cast<std::uint32_t>(((number + 1) * 0x9e3779b97f4a7c15) >> 32);
}

struct Points {
  explicit Points(std::size_t count) : hashes(count) {
    for (std::size_t i = 0; i < count; ++i) postings.add(hashes[i] = hash_of(i), &hashes[i]);
  }
  void index(std::uint32_t draw, long& found) const {
    postings.visit(hash_of(draw % hashes.size()), [&](std::uint64_t*) { ++found; });
  }
  void scan(std::uint32_t draw, long& found) const {
    found += std::count(hashes.begin(), hashes.end(), hash_of(draw % hashes.size()));
  }

  std::vector<std::uint64_t> hashes;
  Postings<std::uint64_t> postings;
};

// Not inlined, since the invalidator's comparisons are calls too.
struct Order {
  [[gnu::noinline]] static int bounds(std::uintptr_t a, std::uintptr_t b) { return (a > b ? 1 : 0) - (a < b ? 1 : 0); }
  static int point(std::uintptr_t p, std::uintptr_t b) { return bounds(p, b); }
};

// Each point lies in two ranges.
struct Ranges {
  explicit Ranges(std::size_t count) : intervals(count) {
    for (std::size_t i = 0; i < count; ++i) intervals[i] = {10 * i, 10 * i + 19};
    std::shuffle(intervals.begin(), intervals.end(), std::mt19937(1));
    for (Interval& interval : intervals) tree.insert(interval, &interval);
  }
  void index(std::uint32_t draw, long& found) const {
    tree.stab(draw % (10 * intervals.size()), [&](Interval*) { ++found; });
  }
  void scan(std::uint32_t draw, long& found) const {
    const std::uintptr_t point = draw % (10 * intervals.size());
    for (const Interval& interval : intervals) {
      if (Order::point(point, *interval.low) >= 0 && Order::point(point, *interval.high) <= 0) ++found;
    }
  }

  std::vector<Interval> intervals;
  IntervalTree<Interval, Order> tree{Order()};
};

struct Filters {
  static constexpr std::size_t kKeys = 2000;

  explicit Filters(std::size_t count) : filters(count, std::string(key_set_capacity(kKeys), '\0')) {
    std::vector<std::uint32_t> hashes(kKeys);
    for (std::size_t i = 0; i < count; ++i) {
      for (std::size_t k = 0; k < kKeys; ++k) hashes[k] = hash_of(i * kKeys + k);
      write_key_set(hashes, filters[i].data());
      tree.add(KeySet(filters[i]), &filters[i]);
    }
  }
  void index(std::uint32_t draw, long& found) const {
    tree.visit(hash_of(draw % (filters.size() * kKeys)), [&](std::string*) { ++found; });
  }
  void scan(std::uint32_t draw, long& found) const {
    const std::uint32_t hash = hash_of(draw % (filters.size() * kKeys));
    for (const std::string& filter : filters) found += KeySet(filter).contains(hash) ? 1 : 0;
  }

  std::vector<std::string> filters;
  BloomTree<std::string> tree;
};

template <class Data, void (Data::*kLookUp)(std::uint32_t, long&) const>
void look_up(benchmark::State& state) {
  static std::map<std::size_t, Data> built;
  const auto size = static_cast<std::size_t>(state.range(0));
  const Data& data = built.try_emplace(size, size).first->second;
  static std::minstd_rand random;
  long found = 0;
  for ([[maybe_unused]] auto step : state) (data.*kLookUp)(random(), found);
  if (found < state.iterations()) state.SkipWithError("a look-up found nothing");
}

template <class Data>
void add(const std::string& kind, long smallest, long largest) {
  benchmark::RegisterBenchmark((kind + "/index").c_str(), look_up<Data, &Data::index>)
      ->RangeMultiplier(10)
      ->Range(smallest, largest);
  benchmark::RegisterBenchmark((kind + "/scan").c_str(), look_up<Data, &Data::scan>)
      ->RangeMultiplier(10)
      ->Range(smallest, largest);
}

void write_set(benchmark::State& state) {
  std::vector<std::uint32_t> hashes(static_cast<std::size_t>(state.range(0)));
  std::generate(hashes.begin(), hashes.end(), std::mt19937(1));
  std::string out(key_set_capacity(hashes.size()), '\0');
  for ([[maybe_unused]] auto step : state) benchmark::DoNotOptimize(write_key_set(hashes, out.data()));
}

}  // namespace

int main(int argc, char** argv) {
  add<Points>("hash", 1000, 1000000);
  add<Ranges>("interval", 1000, 1000000);
  add<Filters>("bloom", 10, 4000);
  benchmark::RegisterBenchmark("key set/write", write_set)->Arg(1000)->Arg(16000)->Arg(131072);
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
