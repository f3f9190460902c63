// The rows of one table that a maintained entry holds, by key.
#pragma once

#include "core/postings.hpp"
// The server's headers go last.
#include "maintain/program.hpp"

namespace cachematic::maintain {

struct Maintained;

// Which entries hold which rows, so that a change to one finds them. A row of a first source is on its table's shelf.
// A link's target is on that of its program, whose entries all hold it alike, so that one can speak for the others.
class Holdings {
 public:
  static std::uint64_t shelf(const Program& program) { return reinterpret_cast<std::uintptr_t>(&program); }
  static uint32 hash(std::uint64_t shelf, std::string_view key) {
    return static_cast<uint32>(protocol::hash(key, shelf));
  }
  core::Postings<Maintained> holders;
};

struct HeldRow : core::Metered {
  enum Place : std::uint8_t { kNowhere, kLoose, kShown, kHidden };

  core::Vector<char> tuple;   // empty for a target that is known not to exist
  std::uint64_t arrival = 0;  // the order where the query gives none
  Place place = kNowhere;     // in Lines

  std::string_view bytes() const { return {tuple.data(), tuple.size()}; }
};

class HeldRows {
 public:
  struct Hash {
    using is_transparent = void;
    std::size_t operator()(std::string_view key) const { return protocol::hash(key); }
  };
  using Map = core::Map<core::String, std::unique_ptr<HeldRow>, Hash, std::equal_to<>>;

  HeldRows(Holdings& holdings, Maintained& owner, std::uint64_t shelf)
      : holdings_(holdings), owner_(owner), shelf_(shelf) {}
  HeldRows(const HeldRows&) = delete;
  HeldRows& operator=(const HeldRows&) = delete;
  ~HeldRows() {
    for (const auto& [hash, count] : hashes_) holdings_.holders.remove(hash, &owner_);
  }

  HeldRow* find(std::string_view key) const {
    const auto found = rows.find(key);
    return found != rows.end() ? found->second.get() : nullptr;
  }

  // The key must be new.
  HeldRow& add(std::string_view key, std::string_view tuple) {
    HeldRow& row = *rows.emplace(core::String(key), std::make_unique<HeldRow>()).first->second;
    row.arrival = arrivals_++;
    if (const uint32 hash = Holdings::hash(shelf_, key); hashes_[hash]++ == 0) holdings_.holders.add(hash, &owner_);
    replace(row, tuple);
    return row;
  }

  void replace(HeldRow& row, std::string_view tuple) {
    bytes_ += tuple.size() - row.tuple.size();
    row.tuple.assign(tuple.begin(), tuple.end());
  }

  // The key must be held.
  void erase(std::string_view key) {
    const auto found = rows.find(key);
    if (const uint32 hash = Holdings::hash(shelf_, key); --hashes_[hash] == 0) {
      hashes_.erase(hash);
      holdings_.holders.remove(hash, &owner_);
    }
    bytes_ -= found->second->tuple.size();
    rows.erase(found);
  }

  // With room to spare over what a load allows, so that an entry at the edge is not loaded for each change.
  bool overfull() const { return rows.size() > 2 * kMaxHeldRows || bytes_ > 2 * kMaxHeldBytes; }

  Map rows;

 private:
  Holdings& holdings_;
  Maintained& owner_;
  std::uint64_t shelf_;
  core::Map<uint32, uint32> hashes_;  // two keys can share one
  std::size_t bytes_ = 0;
  std::uint64_t arrivals_ = 0;
};

// The key of a row, or nothing if one of its columns is null or unknown. Inside Evaluator::attempt().
inline std::optional<std::string_view> key_in(const invalidator::Row& row, const List* columns) {
  pg::Buffer key;
  if (row.slot == nullptr || columns == NIL || !row.knows(columns)) return std::nullopt;
  for (int n = 0; n < list_length(columns); n++) {
    const int index = list_nth_int(columns, n) - 1;
    if (row.slot->tts_isnull[index]) return std::nullopt;
    append_key(key, row.slot->tts_values[index], TupleDescAttr(row.slot->tts_tupleDescriptor, index));
  }
  return key.bytes();
}

}  // namespace cachematic::maintain
