// Orders entries for eviction: a binary heap of small numbers by weight, in which any member can be moved or removed.
#pragma once

#include <cstdint>
#include <utility>

#include "core/meter.hpp"

namespace cachematic::core {

class Ranking {
 public:
  using Id = std::uint32_t;

  // Adds the member if it is new. O(log n), like remove().
  void weigh(Id id, double weight) {
    if (id >= places_.size()) places_.resize(id + 1, kAbsent);
    if (places_[id] == kAbsent) {
      heap_.push_back({weight, id});
      places_[id] = heap_.size() - 1;
    }
    settle(places_[id], {weight, id});
  }

  void remove(Id id) {
    const std::size_t place = std::exchange(places_[id], kAbsent);
    const Member last = heap_.back();
    heap_.pop_back();
    if (place < heap_.size()) settle(place, last);
  }

  bool empty() const { return heap_.empty(); }
  Id lightest() const { return heap_.front().id; }
  double weight(Id id) const { return heap_[places_[id]].weight; }

 private:
  static constexpr std::uint32_t kAbsent = UINT32_MAX;
  struct __attribute__((packed)) Member {
    double weight;
    Id id;
  };

  void put(std::size_t place, Member member) {
    heap_[place] = member;
    places_[member.id] = place;
  }

  // Puts the member at `place`, or as far up or down from it as its weight demands.
  void settle(std::size_t place, Member member) {
    for (; place > 0 && member.weight < heap_[(place - 1) / 2].weight; place = (place - 1) / 2)
      put(place, heap_[(place - 1) / 2]);
    for (std::size_t child = 0; (child = 2 * place + 1) < heap_.size(); place = child) {
      if (child + 1 < heap_.size() && heap_[child + 1].weight < heap_[child].weight) child++;
      if (heap_[child].weight >= member.weight) break;
      put(place, heap_[child]);
    }
    put(place, member);
  }

  // Deques, because a vector's spare half would count against every entry.
  Deque<Member> heap_;
  Deque<std::uint32_t> places_;
};

}  // namespace cachematic::core
