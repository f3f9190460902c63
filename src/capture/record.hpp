// What a scope has read, in the form that the invalidator takes (protocol/messages.hpp), within a bound on memory.
#pragma once

#include "protocol/messages.hpp"
#include "protocol/token.hpp"
// The server's headers go last.
#include "pg/array.hpp"
#include "pg/form.hpp"

extern "C" {
#include <utils/snapshot.h>
}

namespace cachematic::capture {

// Past this many bytes of reads, a further read watches its whole table.
constexpr std::size_t kPreciseBytes = std::size_t{768} << 10U;
// Past this, which only inner entries can reach, the scope is refused.
constexpr std::size_t kMaxRecordBytes = std::size_t{1792} << 10U;

struct Template {
  pg::Form form;
  std::string_view text;
  uint64 hash;

  static Template of(const pg::Form& form);
  // All rows of the table, in the columns given.
  static Template whole(Oid table, const pg::Layout& layout, bool any_update, List* columns);
};

// Sets `xids` to the snapshot's xmax, then its running transactions in order.
void describe_snapshot(Snapshot snapshot, pg::Array<TransactionId>& xids);

class Record {
 public:
  // `snapshot` is the one at the scope's beginning.
  void open(MemoryContext memory, Snapshot snapshot);
  // Counts a transaction as not seen at the beginning.
  void hide(TransactionId xid);

  void add_tokens(std::span<const protocol::Token> tokens);
  // These two hold for the reads that follow.
  void use_snapshot(Snapshot snapshot);
  void use_statement(uint16 use, bool exact) { next_read_ = {0, 0, use, exact}; }
  void add_read(const Template& read, uint32 statement, std::string_view values);
  void add_whole_read(Oid table, const pg::Layout& layout, bool any_update, List* columns);
  void add_statement(const protocol::StatementHead& head, std::string_view context, std::string_view text,
                     std::string_view parameters);
  void add_inner(std::string_view key, protocol::Ticket ticket);

  // Appends the snapshot and tokens to `head`, and gives the items that follow them. Nothing may be added afterwards.
  std::string_view close(pg::Buffer& head);

  bool full() const { return items_.size() > kMaxRecordBytes; }
  // Whether some read missed a commit that the beginning's snapshot saw.
  bool predates_beginning() const { return predates_; }
  std::span<const Oid> tables() const { return tables_.span(); }
  std::size_t inner_count() const { return inner_keys_.size(); }
  std::string_view inner_key(std::size_t n) const;

 private:
  struct Widened {
    Oid table;
    pg::Layout layout;
    bool any_update;
    List* columns;
  };
  using Xids = pg::Array<TransactionId>;

  void append_read(const Template& read, uint32 statement, std::string_view values);
  void note_table(Oid table);

  MemoryContext memory_;
  pg::Buffer items_;
  pg::Array<protocol::Token> tokens_;
  std::size_t distinct_tokens_;
  pg::Array<uint64> templates_;
  pg::Array<Oid> tables_;
  pg::Array<Widened> widened_;
  pg::Array<std::size_t> inner_keys_;  // where each lies in items_
  Xids oldest_;                        // sees only what every snapshot of the scope saw
  Xids current_, written_;
  protocol::ReadHead next_read_;
  bool predates_;
};

}  // namespace cachematic::capture
