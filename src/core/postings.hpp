// A multimap from a 32-bit hash to pointers: the index for equality, lists and exact key sets.
#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <utility>

#include "core/meter.hpp"

namespace cachematic::core {

// Adding and removing take constant time however many values share a hash. A hash with one value takes 15 to 30
// bytes. Visitors must not modify the structure.
template <class T>
class Postings {
 public:
  // Does nothing if the pair is present.
  void add(std::uint32_t hash, T* value) {
    auto [position, added] = slots_.try_emplace(hash, value);
    if (added) return;
    Slot& slot = position->second;
    if (Group* group = slot.group()) {
      group->values.insert(value);
    } else if (slot.single() != value) {
      auto pair = std::make_unique<Group>();
      pair->values.insert({slot.single(), value});
      slot.hold(std::move(pair));
    }
  }

  // Does nothing if the pair is absent.
  void remove(std::uint32_t hash, T* value) {
    const auto position = slots_.find(hash);
    if (position == slots_.end()) return;
    Slot& slot = position->second;
    if (Group* group = slot.group()) {
      group->values.erase(value);
      if (group->values.size() == 1) {
        slot.hold(*group->values.begin());
      } else {
        shrink(group->values);
      }
    } else if (slot.single() == value) {
      slots_.erase(position);
      shrink(slots_);
    }
  }

  std::size_t count(std::uint32_t hash) const {
    const auto position = slots_.find(hash);
    if (position == slots_.end()) return 0;
    const Group* group = position->second.group();
    return group == nullptr ? 1 : group->values.size();
  }

  template <class F>
  void visit(std::uint32_t hash, F&& f) const {
    const auto position = slots_.find(hash);
    if (position != slots_.end()) position->second.visit(f);
  }

  // One of the hash's values, or null.
  T* any(std::uint32_t hash) const {
    const auto position = slots_.find(hash);
    if (position == slots_.end()) return nullptr;
    const Group* group = position->second.group();
    return group == nullptr ? position->second.single() : *group->values.begin();
  }

  // A value is visited once for each hash that it is held under.
  template <class F>
  void visit_all(F&& f) const {
    for (const auto& [hash, slot] : slots_) slot.visit(f);
  }

  bool empty() const { return slots_.empty(); }

 private:
  // Two values or more.
  struct Group : Metered {
    Set<T*> values;
  };

  // One value, or an owned Group marked in the low bit. Held as two halves so that the map's pair needs no padding.
  class Slot {
   public:
    explicit Slot(T* value) { store(std::bit_cast<std::uintptr_t>(value)); }
    Slot(Slot&& other) noexcept : halves_(std::exchange(other.halves_, {})) {}
    ~Slot() { delete group(); }

    T* single() const { return std::bit_cast<T*>(load()); }
    Group* group() const { return (load() & kGroupTag) != 0 ? std::bit_cast<Group*>(load() - kGroupTag) : nullptr; }

    void hold(T* value) {
      delete group();
      store(std::bit_cast<std::uintptr_t>(value));
    }
    void hold(std::unique_ptr<Group> values) { store(std::bit_cast<std::uintptr_t>(values.release()) + kGroupTag); }

    template <class F>
    void visit(F& f) const {
      if (const Group* many = group()) {
        for (T* value : many->values) f(value);
      } else {
        f(single());
      }
    }

   private:
    using Halves = std::array<std::uint32_t, sizeof(std::uintptr_t) / sizeof(std::uint32_t)>;
    static constexpr std::uintptr_t kGroupTag = 1;

    std::uintptr_t load() const { return std::bit_cast<std::uintptr_t>(halves_); }
    void store(std::uintptr_t word) { halves_ = std::bit_cast<Halves>(word); }

    Halves halves_{};
  };

  // The gap between this threshold and the one for growth keeps rehashing amortised. It also bounds a visit, which
  // walks a table's whole capacity, by the number of values.
  template <class Table>
  static void shrink(Table& table) {
    if (table.size() * 6 < table.capacity()) table.rehash(0);
  }

  Map<std::uint32_t, Slot> slots_;
};

}  // namespace cachematic::core
