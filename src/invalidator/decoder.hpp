// Follows the log, and turns this database's transactions and everyone's notices into commits in Recent.
#pragma once

#include "invalidator/recent.hpp"
#include "invalidator/slot.hpp"

namespace cachematic::invalidator {

class Decoder {
 public:
  class Owner {
   public:
    // Matches the rows so far. It may be called from inside a large transaction.
    virtual void match_backlog() = 0;
    // Called now and then during long work, to keep up with Redis and the inbox.
    virtual void tick() = 0;
    // Lets a moment pass while the decoder cannot start, and says why.
    virtual void wait(bool misconfigured, const std::string& detail, const char* hint) = 0;

   protected:
    ~Owner() = default;
  };

  Decoder(Owner& owner, Recent& recent);

  // Returns once every later commit will be decoded, and every earlier one is visible.
  void start();
  void decode_until(XLogRecPtr end);
  XLogRecPtr position() const { return context_->reader->EndRecPtr; }
  std::size_t memory() const { return context_ == nullptr ? 0 : context_->reorder->size; }

  // From now on the table's rows are taken. Until then a commit only names it.
  void take_rows_of(Oid table) { tables_[table].wanted = true; }

  // For the output plugin.
  static Decoder* running;
  void on_change(const ReorderBufferTXN& transaction, Relation table, const ReorderBufferChange& change);
  void on_truncate(const ReorderBufferTXN& transaction, Relation table);

 private:
  static constexpr std::size_t kMaxUnmatchedBytes = std::size_t{128} << 10U;
  static constexpr std::uint32_t kStepsPerTick = 1024;

  struct Table {
    bool wanted = false;
    std::shared_ptr<const Shape> shape;  // null once the table may have changed
    std::uint64_t commit = 0;            // the latest that has it, and its place there
    std::uint32_t place = 0;
    std::uint64_t file = 0;  // its key in files_, if any
  };

  void await_transactions(core::Vector<TransactionId> xids);
  void find_start();
  void decode_record();
  void take_notice(XLogReaderState* record);
  void deliver_notices(TransactionId xid, TimestampTz time);

  // decoder_rows.cpp
  bool take_plain_commit(XLogReaderState* record);
  Table& learn(Relation relation);
  std::uint32_t place_in(Commit& commit, Oid oid, Table& table);
  void take_change(Commit& commit, Oid oid, Table& table, const ReorderBufferChange& change);
  static void on_relation_change(Datum self, Oid table);

  Owner& owner_;
  Recent& recent_;
  LogicalDecodingContext* context_ = nullptr;
  MemoryContext scratch_ = nullptr;
  core::Map<Oid, Table> tables_;
  // The tables that the server has shown us changes of, by their files, until they may have changed.
  core::Map<std::uint64_t, Oid> files_;
  core::Map<TransactionId, core::Vector<core::String>> notices_;  // bodies, of transactions that have not ended
  std::size_t unmatched_bytes_ = 0;
  std::uint32_t steps_ = 0;
  XLogRecPtr advanced_ = 0;
  protocol::Instant advanced_at_ = 0;
};

}  // namespace cachematic::invalidator
