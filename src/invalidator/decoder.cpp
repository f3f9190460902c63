#include "invalidator/decoder.hpp"

#include "pg/array.hpp"
#include "pg/shared.hpp"

extern "C" {
#include <access/detoast.h>
#include <access/htup_details.h>
#include <access/xact.h>
#include <replication/decode.h>
#include <replication/message.h>
#include <replication/snapbuild.h>
#include <storage/procarray.h>
#include <storage/standbydefs.h>
#include <utils/inval.h>
#include <utils/rel.h>
}

namespace cachematic::invalidator {

Decoder* Decoder::running = nullptr;

namespace {

constexpr std::size_t kMaxUnmatchedBytes = std::size_t{128} << 10U;
// A larger row is not copied, and affects every read of its table.
constexpr std::size_t kMaxRowBytes = std::size_t{64} << 20U;
constexpr std::size_t kMaxKnownTables = 100'000;
constexpr std::uint32_t kStepsPerTick = 1024;

// A record that ends a transaction.
struct Ending {
  TransactionId xid;
  bool commit;
  TimestampTz time;
};

std::optional<Ending> ending_in(XLogReaderState* record) {
  if (XLogRecGetRmid(record) != RM_XACT_ID) return std::nullopt;
  const uint8 info = XLogRecGetInfo(record);
  const uint8 kind = info & XLOG_XACT_OPMASK;
  if (kind == XLOG_XACT_COMMIT || kind == XLOG_XACT_COMMIT_PREPARED) {
    xl_xact_parsed_commit parsed;
    ParseCommitRecord(info, reinterpret_cast<xl_xact_commit*>(XLogRecGetData(record)), &parsed);
    return Ending{kind == XLOG_XACT_COMMIT ? XLogRecGetXid(record) : parsed.twophase_xid, true, parsed.xact_time};
  }
  if (kind == XLOG_XACT_ABORT || kind == XLOG_XACT_ABORT_PREPARED) {
    xl_xact_parsed_abort parsed;
    ParseAbortRecord(info, reinterpret_cast<xl_xact_abort*>(XLogRecGetData(record)), &parsed);
    return Ending{kind == XLOG_XACT_ABORT ? XLogRecGetXid(record) : parsed.twophase_xid, false, 0};
  }
  return std::nullopt;
}

std::uint64_t file_key(const RelFileNode& file) {
  return (std::uint64_t{file.spcNode} << 32U) | file.relNode;
}

// The transaction that this record commits, if it is small, whole in memory, and has changed no catalog.
ReorderBufferTXN* plain_transaction(ReorderBuffer* buffer, XLogReaderState* record, xl_xact_parsed_commit& parsed) {
  const uint8 info = XLogRecGetInfo(record);
  if (XLogRecGetRmid(record) != RM_XACT_ID || (info & XLOG_XACT_OPMASK) != XLOG_XACT_COMMIT) return nullptr;
  ParseCommitRecord(info, reinterpret_cast<xl_xact_commit*>(XLogRecGetData(record)), &parsed);
  const TransactionId xid = XLogRecGetXid(record);
  // The buffer offers no look-up, but it remembers the last transaction that it was asked about.
  if (parsed.xinfo != XACT_XINFO_HAS_DBINFO || parsed.dbId != MyDatabaseId ||
      !ReorderBufferXidHasBaseSnapshot(buffer, xid) || buffer->by_txn_last_xid != xid)
    return nullptr;
  ReorderBufferTXN* found = buffer->by_txn_last_txn;
  return found->txn_flags == 0 && found->nsubtxns == 0 && found->size <= kMaxUnmatchedBytes ? found : nullptr;
}

template <class Test>
bool all_changes(const ReorderBufferTXN& transaction, Test test) {
  const dlist_node* end = &transaction.changes.head;
  for (const dlist_node* at = end->next; at != end; at = at->next) {
    const char* change = reinterpret_cast<const char*>(at) - offsetof(ReorderBufferChange, node);
    if (!test(*reinterpret_cast<const ReorderBufferChange*>(change))) return false;
  }
  return true;
}

core::Vector<TransactionId> open_writers() {
  const RunningTransactions running = pg::call([] {
    RunningTransactions found = GetRunningTransactionData();
    LWLockRelease(XidGenLock);
    LWLockRelease(ProcArrayLock);
    return found;
  });
  return {running->xids, running->xids + running->xcnt};
}

// A changed toasted value points into the reorder buffer, which will not last. An unchanged one points to disk, and
// stays as it is. Null if the row is too large.
HeapTuple with_changed_values_inline(HeapTuple row, TupleDesc columns) {
  auto* values = pg::make<Datum>(columns->natts);
  auto* nulls = pg::make<bool>(columns->natts);
  heap_deform_tuple(row, columns, values, nulls);
  std::size_t size = 0;
  for (int i = 0; i < columns->natts; i++) {
    if (nulls[i] || TupleDescAttr(columns, i)->attlen != -1 || !VARATT_IS_EXTERNAL_INDIRECT(values[i])) continue;
    if ((size += toast_datum_size(values[i])) > kMaxRowBytes) return nullptr;
    values[i] = PointerGetDatum(detoast_external_attr(reinterpret_cast<varlena*>(values[i])));
  }
  return size == 0 ? row : heap_form_tuple(columns, values, nulls);
}

}  // namespace

Decoder::Decoder(Owner& owner, Recent& recent) : owner_(owner), recent_(recent) {
  running = this;
  pg::call([&] {
    scratch_ = AllocSetContextCreate(TopMemoryContext, "cachematic decoding", ALLOCSET_DEFAULT_SIZES);
    CacheRegisterRelcacheCallback(on_relation_change, PointerGetDatum(this));
  });
}

void Decoder::on_relation_change(Datum self, Oid table) {
  Decoder& decoder = *reinterpret_cast<Decoder*>(self);
  const auto forget = [&](Table& state) {
    state.shape.reset();
    decoder.files_.erase(std::exchange(state.file, 0));
  };
  if (!OidIsValid(table)) {
    for (auto& [oid, state] : decoder.tables_) forget(state);
  } else if (const auto found = decoder.tables_.find(table); found != decoder.tables_.end()) {
    forget(found->second);
  }
}

void Decoder::await_transactions(core::Vector<TransactionId> xids) {
  for (const TransactionId xid : xids) {
    while (pg::call([&] { return TransactionIdIsInProgress(xid); })) {
      const int pid = BackendXidGetPid(xid);
      owner_.wait(false,
                  "waiting for write transaction " + std::to_string(xid) +
                      (pid != 0 ? " of process " + std::to_string(pid) : std::string(", which is prepared,")) +
                      " to end",
                  "Commit it or roll it back. See pg_stat_activity and pg_prepared_xacts.");
    }
  }
}

// As DecodingContextFindStartpoint(), but the waiting is ours, so that Redis and the status are looked after meanwhile.
void Decoder::find_start() {
  XLogReaderState* record = context_->reader;
  core::Vector<TransactionId> passed_over;
  while (!DecodingContextReady(context_)) {
    while (record->EndRecPtr >= pg::call(slot::flush_all))
      owner_.wait(false, "waiting for a consistent point in the log", "");
    pg::call([&] { slot::read_record(context_); });
    if (XLogRecGetRmid(record) == RM_STANDBY_ID && (XLogRecGetInfo(record) & ~XLR_INFO_MASK) == XLOG_RUNNING_XACTS &&
        SnapBuildCurrentState(context_->snapshot_builder) < SNAPBUILD_FULL_SNAPSHOT) {
      const auto* running = reinterpret_cast<xl_running_xacts*>(XLogRecGetData(record));
      await_transactions({running->xids, running->xids + running->xcnt});
    }
    if (const auto ending = ending_in(record)) passed_over.push_back(ending->xid);
    decode_record();
  }
  // Their commits will not be decoded, so no scope may be admitted that could have missed them.
  await_transactions(std::move(passed_over));
}

void Decoder::start() {
  // First without a slot, which would hold WAL meanwhile.
  await_transactions(open_writers());
  while (!pg::call(slot::any_free)) {
    owner_.wait(true, "no replication slot is free",
                "Drop an unused slot, or raise max_replication_slots and restart the server.");
  }
  context_ = pg::call(slot::create);
  recent_.mark_time();
  find_start();
  recent_.start();
}

// Notices are read from the raw log rather than by the plugin, which is shown those of this database only.
void Decoder::take_notice(XLogReaderState* record) {
  const auto* message = reinterpret_cast<xl_logical_message*>(XLogRecGetData(record));
  if (!message->transactional || strcmp(message->message, protocol::kNoticePrefix) != 0) return;
  const std::string_view text(message->message + message->prefix_size, message->message_size);
  const TransactionId xid = XLogRecGetXid(record);
  const auto notice = protocol::read_notice(text, xid, pg::shared->secret);
  if (!notice || (notice->database != MyDatabaseId && notice->database != protocol::kEveryDatabase)) return;
  notices_[xid].emplace_back(text.substr(0, text.size() - sizeof(protocol::Signature)));
}

void Decoder::deliver_notices(TransactionId xid, TimestampTz time) {
  Commit& commit = recent_.open(xid, time);
  for (const core::String& body : notices_[xid]) {
    const protocol::Notice notice = protocol::read_notice_body(body).value();
    const protocol::Packed<protocol::Token> tokens(notice.tokens);
    for (std::size_t i = 0; i < tokens.size(); i++) commit.tokens.push_back(tokens[i]);
    commit.keys.append(notice.keys);
    commit.flush |= notice.flush;
    commit.prepared |= notice.prepared;
  }
  if (!commit.tokens.empty()) commit.tokens.push_back(protocol::kAnyDdl);
  std::ranges::sort(commit.tokens);
}

// The server starts and aborts a transaction of its own for each commit that it replays, in case the catalogs are
// needed, and that is most of what decoding a small one costs. They are not needed for row changes to known files.
// Anything else shows as another kind of change: a TOASTed value, a truncation, DDL that committed meanwhile.
bool Decoder::take_plain_commit(XLogReaderState* record) {
  xl_xact_parsed_commit parsed;
  ReorderBufferTXN* transaction = plain_transaction(context_->reorder, record, parsed);
  const auto is_plain = [&](const ReorderBufferChange& change) {
    if (change.action != REORDER_BUFFER_CHANGE_INSERT && change.action != REORDER_BUFFER_CHANGE_UPDATE &&
        change.action != REORDER_BUFFER_CHANGE_DELETE)
      return false;
    const auto file = files_.find(file_key(change.data.tp.relnode));
    if (file == files_.end()) return false;
    const Table& table = tables_.at(file->second);
    return !table.wanted || table.shape != nullptr;
  };
  if (transaction == nullptr || !all_changes(*transaction, is_plain)) return false;
  return all_changes(*transaction, [&](const ReorderBufferChange& change) {
    const Oid oid = files_.at(file_key(change.data.tp.relnode));
    take_change(recent_.open(transaction->xid, parsed.xact_time), oid, tables_.at(oid), change);
    return true;
  });
}

void Decoder::decode_record() {
  XLogReaderState* record = context_->reader;
  if (XLogRecGetRmid(record) == RM_LOGICALMSG_ID) take_notice(record);
  const std::optional<Ending> ending = notices_.empty() ? std::nullopt : ending_in(record);
  // So set, the server notes the commit and forgets its changes.
  context_->fast_forward = take_plain_commit(record);
  pg::call([&] {
    CHECK_FOR_INTERRUPTS();
    LogicalDecodingProcessRecord(context_, record);
  });
  if (ending && notices_.contains(ending->xid)) {
    if (ending->commit) deliver_notices(ending->xid, ending->time);
    notices_.erase(ending->xid);
  }
  recent_.close();
  if (++steps_ % kStepsPerTick == 0) owner_.tick();
}

void Decoder::decode_until(XLogRecPtr end) {
  constexpr XLogRecPtr kAdvanceEvery = 256 << 10U;
  recent_.mark_time();
  while (position() < end) {
    pg::call([&] { slot::read_record(context_); });
    decode_record();
    if (unmatched_bytes_ > kMaxUnmatchedBytes) {
      unmatched_bytes_ = 0;
      owner_.match_backlog();
    }
    if (position() > advanced_ + kAdvanceEvery) {
      pg::call([&] { slot::advance(context_); });
      advanced_ = position();
    }
  }
  unmatched_bytes_ = 0;
  if (const protocol::Instant now = protocol::now(); position() > advanced_ && now > advanced_at_ + protocol::kSecond) {
    pg::call([&] { slot::advance(context_); });
    advanced_ = position();
    advanced_at_ = now;
  }
  // Dropped tables would stay here for ever.
  if (tables_.size() <= kMaxKnownTables) return;
  absl::erase_if(tables_, [](const auto& table) { return !table.second.wanted; });
  absl::erase_if(files_, [&](const auto& file) { return !tables_.contains(file.second); });
}

Decoder::Table& Decoder::learn(Relation relation) {
  Table& table = tables_[RelationGetRelid(relation)];
  if (table.wanted && table.shape == nullptr) {
    table.shape = std::allocate_shared<const Shape>(core::Allocator<Shape>(), relation);
    table.commit = 0;
  }
  return table;
}

std::uint32_t Decoder::place_in(Commit& commit, Oid oid, Table& table) {
  if (table.commit != commit.number) {
    table.commit = commit.number;
    table.place = commit.tables.size();
    commit.tables.push_back({oid, table.shape, false});
    unmatched_bytes_ += sizeof(Commit);
  }
  return table.place;
}

void Decoder::take_change(Commit& commit, Oid oid, Table& table, const ReorderBufferChange& change) {
  const std::uint32_t place = place_in(commit, oid, table);
  if (!table.wanted || commit.tables[place].whole) return;
  HeapTuple old_row = pg::decoded_row(change.data.tp.oldtuple);
  HeapTuple new_row = pg::decoded_row(change.data.tp.newtuple);
  const Operation operation = change.action == REORDER_BUFFER_CHANGE_INSERT   ? Operation::kInsert
                              : change.action == REORDER_BUFFER_CHANGE_UPDATE ? Operation::kUpdate
                                                                              : Operation::kDelete;
  if (new_row != nullptr && HeapTupleHasExternal(new_row)) {
    MemoryContext caller = MemoryContextSwitchTo(scratch_);
    new_row = pg::call([&] { return with_changed_values_inline(new_row, table.shape->columns); });
    MemoryContextSwitchTo(caller);
  }
  if ((operation != Operation::kDelete && new_row == nullptr) ||
      (old_row != nullptr && old_row->t_len > kMaxRowBytes)) {
    commit.tables[place].whole = true;
  } else {
    const std::size_t before = commit.rows_size();
    commit.add_row(place, operation, old_row, new_row);
    unmatched_bytes_ += commit.rows_size() - before;
  }
  if (!scratch_->isReset) MemoryContextReset(scratch_);
}

void Decoder::on_change(const ReorderBufferTXN& transaction, Relation relation, const ReorderBufferChange& change) {
  const Oid oid = RelationGetRelid(relation);
  Table& table = learn(relation);
  if (const std::uint64_t file = file_key(change.data.tp.relnode); file != table.file) {
    files_.erase(std::exchange(table.file, file));
    files_[file] = oid;
  }
  take_change(recent_.open(transaction.xid, transaction.xact_time.commit_time), oid, table, change);
  if (unmatched_bytes_ > kMaxUnmatchedBytes) {
    unmatched_bytes_ = 0;
    owner_.match_backlog();
  }
  if (++steps_ % kStepsPerTick == 0) owner_.tick();
}

void Decoder::on_truncate(const ReorderBufferTXN& transaction, Relation relation) {
  Commit& commit = recent_.open(transaction.xid, transaction.xact_time.commit_time);
  const std::uint32_t place = place_in(commit, RelationGetRelid(relation), learn(relation));
  commit.tables[place].whole = true;
}

}  // namespace cachematic::invalidator
