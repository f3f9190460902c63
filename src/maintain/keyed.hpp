// Rows by their keys.
#pragma once

#include "maintain/program.hpp"

namespace cachematic::maintain {

// Those of a change's old and new row.
struct ChangedKeys {
  std::optional<core::String> before, after;

  // Inside Evaluator::attempt(). Nothing if the log does not tell which row it was.
  static std::optional<ChangedKeys> of(const invalidator::Change& change, const List* columns) {
    const auto before = key_in(change.old_row, columns);
    if (change.old_row.slot != nullptr && !before) return std::nullopt;
    // A toasted key that the new row lacks is the old one.
    const bool unchanged = change.new_row.slot != nullptr && !change.new_row.knows(columns);
    const auto after = unchanged ? before : key_in(change.new_row, columns);
    return ChangedKeys{std::optional<core::String>(before), std::optional<core::String>(after)};
  }
};

// Owns objects that have a `key`, and keeps each at one address.
template <class Row>
class Keyed {
 public:
  Row* find(std::string_view key) const {
    const auto found = rows_.find(key);
    return found != rows_.end() ? found->get() : nullptr;
  }
  // Its key must be new.
  Row& add(std::unique_ptr<Row> row) { return **rows_.insert(std::move(row)).first; }
  void erase(const Row& row) { rows_.erase(rows_.find(std::string_view(row.key))); }

  std::size_t size() const { return rows_.size(); }
  auto begin() const { return rows_.begin(); }
  auto end() const { return rows_.end(); }

 private:
  // The set's hash, and its equality.
  struct ByKey {
    using is_transparent = void;
    static std::string_view key(std::string_view key) { return key; }
    static std::string_view key(const std::unique_ptr<Row>& row) { return row->key; }
    std::size_t operator()(const auto& row) const { return protocol::hash(key(row)); }
    bool operator()(const auto& one, const auto& other) const { return key(one) == key(other); }
  };

  core::Set<std::unique_ptr<Row>, ByKey, ByKey> rows_;
};

}  // namespace cachematic::maintain
