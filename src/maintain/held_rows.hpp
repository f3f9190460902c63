// The rows of its first source that a maintained entry holds.
#pragma once

#include "core/postings.hpp"
// The server's headers go last.
#include "maintain/targets.hpp"

namespace cachematic::maintain {

struct HeldRow : core::Metered {
  enum Place : std::uint8_t { kNowhere, kLoose, kShown, kHidden };

  HeldRow(std::string_view its_key, Maintained& its_owner, std::uint64_t its_arrival)
      : key(its_key), owner(its_owner), arrival(its_arrival) {}
  std::string_view bytes() const { return {tuple.data(), tuple.size()}; }

  core::String key;
  core::Vector<char> tuple;
  Maintained& owner;
  Target* target = nullptr;  // of a link that is not null
  std::uint64_t arrival;     // the order where the query gives none
  Place place = kNowhere;    // in Lines
};

// Every entry's rows, by table and key, so that a change to one finds its holders.
struct Holdings : core::Postings<HeldRow> {
  static uint32 hash(Oid table, std::string_view key) { return static_cast<uint32>(protocol::hash(key, table)); }
};

class HeldRows {
 public:
  HeldRows(Family& family, Holdings& holdings, Maintained& owner)
      : family_(family), holdings_(holdings), owner_(owner) {}
  HeldRows(const HeldRows&) = delete;
  HeldRows& operator=(const HeldRows&) = delete;
  ~HeldRows() {
    for (const auto& row : rows_) let_go(*row);
  }

  const Keyed<HeldRow>& all() const { return rows_; }
  HeldRow* find(std::string_view key) const { return rows_.find(key); }
  std::int64_t size() const { return static_cast<std::int64_t>(rows_.size()); }
  bool overfull() const { return rows_.size() > kGrowth * kMaxHeldRows || bytes_ > kGrowth * kMaxHeldBytes; }

  // The key must be new.
  HeldRow& add(std::string_view key) {
    HeldRow& row = rows_.add(std::make_unique<HeldRow>(key, owner_, arrivals_++));
    holdings_.add(hash(row), &row);
    return row;
  }

  void fill(HeldRow& row, std::string_view tuple, std::optional<std::string_view> target_key) {
    bytes_ += tuple.size() - row.tuple.size();
    row.tuple.assign(tuple.begin(), tuple.end());
    // In this order, so that a target that stays is not forgotten meanwhile.
    Target* former = std::exchange(row.target, target_key ? &family_.targets.acquire(*target_key, owner_) : nullptr);
    if (former != nullptr) family_.targets.release(*former, owner_);
  }

  void erase(HeldRow& row) {
    let_go(row);
    bytes_ -= row.tuple.size();
    rows_.erase(row);
  }

 private:
  uint32 hash(const HeldRow& row) const { return Holdings::hash(family_.program.tables[0].source.table, row.key); }
  void let_go(HeldRow& row) {
    holdings_.remove(hash(row), &row);
    if (row.target != nullptr) family_.targets.release(*row.target, owner_);
  }

  Family& family_;
  Holdings& holdings_;
  Maintained& owner_;
  Keyed<HeldRow> rows_;
  std::size_t bytes_ = 0;
  std::uint64_t arrivals_ = 0;
};

}  // namespace cachematic::maintain
