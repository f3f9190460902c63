// A bounded set of numbered things, such as scope names. Number 0 stands for all that found no room.
#pragma once

#include <cstdint>
#include <memory>

#include "core/meter.hpp"

namespace cachematic::insight {

// A `Thing` has a `key`, and counts in `live` the entries or reads that hold its number.
template <class Key, class Thing>
class Registry {
 public:
  explicit Registry(std::size_t limit) : limit_(limit) { things_.push_back(std::make_unique<Thing>()); }

  std::uint32_t number_of(Key key) {
    if (const auto found = numbers_.find(key); found != numbers_.end()) return found->second;
    if (full()) return 0;
    if (free_.empty()) {
      free_.push_back(things_.size());
      things_.emplace_back();
    }
    const std::uint32_t number = free_.back();
    free_.pop_back();
    things_[number] = std::make_unique<Thing>();
    things_[number]->key = key;
    numbers_.emplace(things_[number]->key, number);
    return number;
  }

  Thing& operator[](std::uint32_t number) { return *things_[number]; }
  // Null for a free number.
  Thing* at(std::size_t number) const { return number < things_.size() ? things_[number].get() : nullptr; }
  std::size_t size() const { return things_.size(); }
  bool full() const { return numbers_.size() >= limit_; }

  template <class Visit>
  void each(Visit visit) {
    for (const auto& thing : things_) {
      if (thing != nullptr) visit(*thing);
    }
  }

  // Frees those that nothing holds, if `unwanted` agrees.
  template <class Unwanted>
  void purge(Unwanted unwanted) {
    for (std::uint32_t number = 1; number < things_.size(); number++) {
      if (things_[number] == nullptr || things_[number]->live > 0 || !unwanted(*things_[number])) continue;
      numbers_.erase(Key(things_[number]->key));
      things_[number].reset();
      free_.push_back(number);
    }
  }

 private:
  std::size_t limit_;
  core::Vector<std::unique_ptr<Thing>> things_;
  core::Vector<std::uint32_t> free_;
  core::Map<Key, std::uint32_t> numbers_;
};

}  // namespace cachematic::insight
