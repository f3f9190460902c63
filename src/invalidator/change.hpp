// One row change, taken apart for matching.
#pragma once

#include "invalidator/commit.hpp"

namespace cachematic::invalidator {

// A set of columns, in which several may share a bit. Two bits stand for what is no column.
using ColumnMask = std::uint64_t;
constexpr ColumnMask kRowItself = ColumnMask{1} << 62U;  // touched by an insert or delete
constexpr ColumnMask kAnyUpdate = ColumnMask{1} << 63U;
ColumnMask mask_of(const List* columns);

struct Row {
  TupleTableSlot* slot;  // null if the change has no such row
  const bool* known;     // null if every column is

  bool knows(const List* columns) const;
};

// Valid until the next one is made for the same shape.
class Change {
 public:
  // May raise an ERROR.
  Change(const Shape& shape, const RowChange& change);

  Operation operation;
  Row old_row{}, new_row{};

  // The row was there before, and we lack some of its columns.
  bool partial() const { return partial_; }
  // Of the old row, if partial() and the table has an identity.
  std::optional<uint32> identity() const { return identity_; }
  // The table has one, or is meant to log whole rows, and yet we have neither.
  bool lacks_identity() const { return !identity_ && (shape_.layout.identity != NIL || shape_.layout.full_rows); }
  bool identity_changed() const { return logged_key_ || !identity_; }
  // Of the new row, to compare with one that a scan took.
  uint64 digest(const List* columns) const;

  bool may_touch(ColumnMask columns) const { return (touched_ & columns) != 0; }
  bool may_touch(const List* columns) const;

 private:
  bool same(int index) const;
  void complete_new_row();
  void deduce_old_row(bool has_key);

  const Shape& shape_;
  bool partial_ = false;
  bool logged_key_ = false;
  std::optional<uint32> identity_;
  ColumnMask touched_ = ~ColumnMask{0};
};

}  // namespace cachematic::invalidator
