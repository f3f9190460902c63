// The live entries, and all that can make one fall apart from its reads: inner entries, tokens, a ttl, eviction.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <set>
#include <span>
#include <string_view>

#include "core/meter.hpp"
#include "core/ranking.hpp"

namespace cachematic::core {

using Token = std::uint32_t;
struct Entry;

// The owner's reads derive from this.
struct Attachment {
  Attachment* next = nullptr;
};

// A set of tokens, shared by the entries that have exactly those.
struct Footprint : Metered {
  Vector<Token> tokens;  // ascending
  std::uint32_t first;   // of a list through Entry::next
};

// What most entries lack.
struct Extras : Metered {
  std::int64_t expires = INT64_MAX;
  Set<Entry*> inners, outers;
};

// Its key follows it in memory. With a 16-byte key it fills an 80-byte chunk, and every field added costs 16.
struct Entry {
  Attachment* reads;
  Footprint* footprint;
  Extras* extras;
  std::uint32_t previous, next;  // in the footprint
  std::uint32_t slot;
  // For the owner's statistics.
  std::uint32_t cost_us, value_bytes, admitted_at;
  std::uint16_t name;
  std::uint16_t key_size;
  bool doomed;
  bool maintained;  // the invalidator writes its value

  std::string_view key() const { return {reinterpret_cast<const char*>(this + 1), key_size}; }
};

class Graph {
 public:
  Graph() = default;
  Graph(const Graph&) = delete;
  Graph& operator=(const Graph&) = delete;
  // The owner must have freed the reads.
  ~Graph();

  std::size_t size() const { return slots_.size() - free_slots_.size(); }
  Entry* find(std::string_view key) const;
  // The key must be new.
  Entry& add(std::string_view key, double weight);

  // These only ever add to what makes an entry fall. `tokens` are ascending.
  void rely_on(Entry& entry, std::span<const Token> tokens);
  static void nest(Entry& outer, Entry& inner);
  void expire_by(Entry& entry, std::int64_t time);

  void weigh(const Entry& entry, double weight) { ranking_.weigh(entry.slot, weight); }
  double weight(const Entry& entry) const { return ranking_.weight(entry.slot); }
  Entry* lightest() const { return ranking_.empty() ? nullptr : slots_[ranking_.lightest()]; }
  std::int64_t next_expiry() const { return expiries_.empty() ? INT64_MAX : expiries_.begin()->first; }
  Entry* next_to_expire() const { return expiries_.empty() ? nullptr : expiries_.begin()->second; }
  // The entries that have any of the tokens, which are ascending.
  Vector<Entry*> relying_on(std::span<const Token> tokens) const;

  // An entry keeps its slot for life, so a listing can go on from one after any changes. A free one is null.
  std::size_t slot_count() const { return slots_.size(); }
  Entry* at(std::size_t slot) const { return slots_[slot]; }

  // Removal has two steps, so that pointers to entries stay good while the owner decides. False if it was doomed
  // before.
  bool doom(Entry& entry);
  // Removes the doomed and all their outer entries. Calls `farewell(entry, n)` for each first, where n counts from 0 in
  // the order of doom(), and goes on past those through the outer entries.
  template <class Farewell>
  void sweep(Farewell&& farewell) {
    for (std::size_t n = 0; n < doomed_.size(); n++) {
      Entry& entry = *doomed_[n];
      if (entry.extras != nullptr) {
        for (Entry* outer : entry.extras->outers) doom(*outer);
      }
      farewell(entry, n);
      remove(entry);
    }
    doomed_.clear();
    if (doomed_.capacity() > 1024) doomed_.shrink_to_fit();
  }

 private:
  struct ByKey {
    using is_transparent = void;
    static std::string_view key(std::string_view text) { return text; }
    static std::string_view key(const Entry* entry) { return entry->key(); }
    static std::string_view key(const Footprint* footprint) { return key(std::span(footprint->tokens)); }
    static std::string_view key(std::span<const Token> tokens) {
      return {reinterpret_cast<const char*>(tokens.data()), tokens.size_bytes()};
    }
    std::size_t operator()(const auto& value) const { return std::hash<std::string_view>()(key(value)); }
    bool operator()(const auto& a, const auto& b) const { return key(a) == key(b); }
  };
  using Expiry = std::pair<std::int64_t, Entry*>;

  void remove(Entry& entry);
  void leave_footprint(Entry& entry);

  // In parts, because to rehash a million keys at once would stall the owner.
  static constexpr std::size_t kParts = 64;
  static std::size_t part_of(std::string_view key) { return (ByKey()(key) >> 32U) % kParts; }
  std::array<Set<Entry*, ByKey, ByKey>, kParts> by_key_;
  Deque<Entry*> slots_;
  Deque<std::uint32_t> free_slots_;
  Set<Footprint*, ByKey, ByKey> footprints_;
  std::set<Expiry, std::less<>, Allocator<Expiry>> expiries_;
  Ranking ranking_;
  Vector<Entry*> doomed_;
};

}  // namespace cachematic::core
