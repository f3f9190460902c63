// A decoded transaction: its row changes and its notice.
#pragma once

#include "protocol/messages.hpp"
#include "protocol/token.hpp"
// The server's headers go last.
#include "invalidator/owned_memory.hpp"
#include "pg/form.hpp"

namespace cachematic::invalidator {

// A table's columns as they were when some changes were made, with room for one old and one new row.
struct Shape {
  explicit Shape(Relation table);

  OwnedMemory memory;
  pg::Layout layout{};
  TupleDesc columns = nullptr;
  std::array<TupleTableSlot*, 2> slots{};
  std::array<bool*, 2> known{};
};

enum class Operation : std::uint8_t { kNone, kInsert, kUpdate, kDelete, kTruncate };

struct TableChanges {
  Oid table;
  std::shared_ptr<const Shape> shape;  // null if no scope had read the table, and no rows were taken
  bool whole;                          // every read of the table is affected
};

// The rows point into the commit. One that the change lacks has no data.
struct RowChange {
  std::uint32_t table;  // in Commit::tables
  Operation operation;
  HeapTupleData old_row, new_row;
};

class Commit {
 public:
  std::uint64_t number = 0;
  std::uint64_t xid = 0;  // with its epoch
  TimestampTz time = 0;
  protocol::Instant decoded_at = 0;
  core::Vector<TableChanges> tables;

  core::Vector<protocol::Token> tokens;  // ascending
  core::String keys;                     // each by put_bytes()
  bool flush = false;
  bool prepared = false;
  bool has_notice() const { return flush || !tokens.empty() || !keys.empty(); }

  void add_row(std::uint32_t table, Operation operation, HeapTuple old_row, HeapTuple new_row);
  // The row at `offset`, which it advances.
  RowChange row_at(std::size_t& offset) const;
  std::size_t rows_size() const { return rows_.size(); }

  // How far the rows have been matched.
  std::size_t matched = 0;
  // Leaves only the list of tables. All rows must have been matched.
  void discard_rows();
  bool rows_kept() const { return rows_kept_; }

  std::size_t memory() const;

 private:
  core::Vector<char> rows_;
  bool rows_kept_ = true;
};

}  // namespace cachematic::invalidator
