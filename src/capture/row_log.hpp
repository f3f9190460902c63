// The identities of the rows that a scan returned. Without REPLICA IDENTITY FULL an update or delete does not say what
// the row was, so this is how the invalidator knows whether the read had it.
#pragma once

#include "capture/workspace.hpp"

namespace cachematic::capture {

class RowLog {
 public:
  void open(const ScanOutline& outline, ScanState* node);
  // Logs the row that the scan has just returned. False once there are too many.
  bool add(Workspace& work);
  std::size_t size() const { return rows_.size(); }
  bool active() const { return active_; }
  // The scan may have returned rows that were not logged.
  void give_up() { active_ = false; }

  // Appends rows `from` to `to`, less those that the narrowings among `arguments` exclude.
  void write(pg::Buffer& out, std::size_t from, std::size_t to, const pg::Value* arguments) const;

 private:
  TupleTableSlot* table_row(Workspace& work);
  void exclude(std::size_t filter, pg::Value narrowing, std::size_t from, std::span<bool> excluded) const;

  const ScanOutline* outline_;
  ScanState* node_;
  bool active_;
  std::size_t limit_;
  AttrNumber last_column_;
  TupleTableSlot* fetched_;
  HashCall* hashes_;  // for each filter
  pg::Array<pg::ReturnedRow> rows_;
  pg::Array<pg::Value> filtered_;  // for each row and filter: the column's hash, or its value for a bound
};

}  // namespace cachematic::capture
