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
  auto& tables = reinterpret_cast<Decoder*>(self)->tables_;
  if (!OidIsValid(table)) {
    for (auto& [oid, state] : tables) state.shape.reset();
  } else if (const auto found = tables.find(table); found != tables.end()) {
    found->second.shape.reset();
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

void Decoder::decode_record() {
  XLogReaderState* record = context_->reader;
  if (XLogRecGetRmid(record) == RM_LOGICALMSG_ID) take_notice(record);
  const std::optional<Ending> ending = notices_.empty() ? std::nullopt : ending_in(record);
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
  if (tables_.size() > kMaxKnownTables) absl::erase_if(tables_, [](const auto& table) { return !table.second.wanted; });
}

std::uint32_t Decoder::place_in(Commit& commit, Relation relation, Table& table) {
  const bool new_shape = table.wanted && table.shape == nullptr;
  if (new_shape) table.shape = std::allocate_shared<const Shape>(core::Allocator<Shape>(), relation);
  if (new_shape || table.commit != commit.number) {
    table.commit = commit.number;
    table.place = commit.tables.size();
    commit.tables.push_back({RelationGetRelid(relation), table.shape, false});
    unmatched_bytes_ += sizeof(Commit);
  }
  return table.place;
}

void Decoder::on_change(const ReorderBufferTXN& transaction, Relation relation, const ReorderBufferChange& change) {
  Commit& commit = recent_.open(transaction.xid, transaction.xact_time.commit_time);
  Table& table = tables_[RelationGetRelid(relation)];
  const std::uint32_t place = place_in(commit, relation, table);
  if (table.wanted && !commit.tables[place].whole) {
    HeapTuple old_row = pg::decoded_row(change.data.tp.oldtuple);
    HeapTuple new_row = pg::decoded_row(change.data.tp.newtuple);
    const Operation operation = change.action == REORDER_BUFFER_CHANGE_INSERT   ? Operation::kInsert
                                : change.action == REORDER_BUFFER_CHANGE_UPDATE ? Operation::kUpdate
                                                                                : Operation::kDelete;
    if (new_row != nullptr && HeapTupleHasExternal(new_row)) {
      MemoryContext caller = MemoryContextSwitchTo(scratch_);
      new_row = pg::call([&] { return with_changed_values_inline(new_row, RelationGetDescr(relation)); });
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
  if (unmatched_bytes_ > kMaxUnmatchedBytes) {
    unmatched_bytes_ = 0;
    owner_.match_backlog();
  }
  if (++steps_ % kStepsPerTick == 0) owner_.tick();
}

void Decoder::on_truncate(const ReorderBufferTXN& transaction, Relation relation) {
  Commit& commit = recent_.open(transaction.xid, transaction.xact_time.commit_time);
  const std::uint32_t place = place_in(commit, relation, tables_[RelationGetRelid(relation)]);
  commit.tables[place].whole = true;
}

}  // namespace cachematic::invalidator
