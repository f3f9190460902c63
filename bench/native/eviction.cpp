// Plays seeded requests against the real weights and heap, with no server and no clock.
// Prints one line for each workload and candidate: both names, and the mean response time in seconds.
#include "core/eviction.hpp"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#include "core/ranking.hpp"

namespace {

using cachematic::core::Eviction;
using cachematic::core::Policy;
using cachematic::core::Ranking;

constexpr std::uint32_t kKeys = 5000;
constexpr double kHitSeconds = 100e-6;
// What a miss costs besides its computation: the look-up, the lease, the scope and the store.
constexpr double kMissSeconds = 500e-6;

struct Workload {
  const char* name;
  double least_seconds = 0.001, most_seconds = 0.02;
  bool sizes = false;     // values of 100 B to 100 kB, and room for a tenth of the bytes
  bool writes = false;    // a third of the keys change twice as often as they are asked for
  bool shifting = false;  // every 20,000 requests, a fifth of the keys change places in popularity
};

struct Candidate {
  const char* name;
  Policy policy;
  double unit = 1;  // of time, in seconds
  bool by_size = false, by_drops = false;
};

struct Key {
  std::uint64_t hash;
  double seconds, bytes;
  bool restless, live, changed;
};

class Cache {
 public:
  Cache(const Candidate& candidate, std::vector<Key>& keys) : candidate_(candidate), keys_(keys) {
    for (const Key& key : keys) room_ += key.bytes / 10;
  }

  // Gives the response time.
  double request(std::uint32_t id) {
    Key& key = keys_[id];
    // With drops as a term, a request that a write made a miss anyway is no reason to keep the entry.
    if (!std::exchange(key.changed, false) || !candidate_.by_drops) eviction_.requests.add(key.hash, 1, live_);
    if (const std::uint32_t other = ++ageing_ % kKeys; candidate_.policy == Policy::kWeight && keys_[other].live)
      weigh(other);
    if (!key.live || candidate_.policy != Policy::kFifo) weigh(id);
    if (std::exchange(key.live, true)) return kHitSeconds;
    live_++;
    for (room_ -= key.bytes; room_ < -1e-6;) remove(ranking_.lightest());
    return key.seconds + kMissSeconds;
  }

  void change(std::uint32_t id) {
    if (!keys_[id].live) return;
    remove(id);
    keys_[id].changed = true;
  }

 private:
  void weigh(std::uint32_t id) {
    const Key& key = keys_[id];
    ranking_.weigh(id, eviction_.weigh(candidate_.policy,
                                       {key.hash, key.seconds / candidate_.unit, candidate_.by_size ? key.bytes : 0}));
  }

  void remove(std::uint32_t id) {
    ranking_.remove(id);
    keys_[id].live = false;
    room_ += keys_[id].bytes;
    live_--;
  }

  const Candidate& candidate_;
  std::vector<Key>& keys_;
  Eviction eviction_{std::size_t{1} << 20U};
  Ranking ranking_;
  double room_ = 0;
  std::uint32_t live_ = 0, ageing_ = 0;
};

double mean_response(const Workload& workload, const Candidate& candidate, int requests) {
  std::mt19937_64 random(1);
  const auto log_uniform = [&](double least, double most) {
    return least * std::pow(most / least, std::uniform_real_distribution<>()(random));
  };
  std::vector<Key> keys;
  std::vector<double> shares;
  std::vector<std::uint32_t> by_rank;
  for (std::uint32_t id = 0; id < kKeys; id++) {
    keys.push_back({random(), log_uniform(workload.least_seconds, workload.most_seconds),
                    workload.sizes ? log_uniform(100, 100'000) : 1, workload.writes && id % 3 == 0, false, false});
    shares.push_back(std::pow(id + 1, -0.8));
    by_rank.push_back(id);
  }
  std::discrete_distribution<std::uint32_t> zipf(shares.begin(), shares.end());
  Cache cache(candidate, keys);
  double total = 0;
  for (int n = -requests / 5; n < requests; n++) {
    for (std::uint32_t i = 0; workload.shifting && n % 20'000 == 0 && i < kKeys / 10; i++) {
      const std::size_t one = random() % kKeys;
      std::swap(by_rank[one], by_rank[random() % kKeys]);
    }
    for (int i = 0; workload.writes && i < 2; i++) {
      if (const std::uint32_t id = by_rank[zipf(random)]; keys[id].restless) cache.change(id);
    }
    const double seconds = cache.request(by_rank[zipf(random)]);
    if (n >= 0) total += seconds;
  }
  return total / requests;
}

}  // namespace

int main(int count, char** arguments) {
  const int requests = count == 2 ? std::atoi(arguments[1]) : 0;
  if (requests <= 0) {
    std::fputs("usage: eviction REQUESTS\n", stderr);
    return 2;
  }
  for (const Workload& workload : std::initializer_list<Workload>{
           {.name = "1–20 ms"},
           {.name = "0.05–1 ms", .least_seconds = 50e-6, .most_seconds = 0.001},
           {.name = "1 ms–5 s", .most_seconds = 5},
           {.name = "sizes", .sizes = true},
           {.name = "writes", .writes = true},
           {.name = "shifting", .shifting = true},
       }) {
    for (const Candidate& candidate : std::initializer_list<Candidate>{
             {"lru", Policy::kLru},
             {"fifo", Policy::kFifo},
             {"weight", Policy::kWeight},
             {"weight, t in ms", Policy::kWeight, 1e-3},
             {"weight, t in µs", Policy::kWeight, 1e-6},
             {"saving", Policy::kSaving, 1, true},
             {"saving, without size", Policy::kSaving},
             {"saving, with drops as a term", Policy::kSaving, 1, true, true},
         }) {
      std::printf("%s\t%s\t%g\n", workload.name, candidate.name, mean_response(workload, candidate, requests));
    }
  }
}
