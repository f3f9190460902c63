// Copies a transaction's row changes into its commit: as the server replays them, or straight from the reorder buffer.
#include "invalidator/decoder.hpp"
#include "pg/array.hpp"

extern "C" {
#include <access/detoast.h>
#include <access/htup_details.h>
#include <access/xact.h>
#include <utils/rel.h>
}

namespace cachematic::invalidator {

namespace {

// A larger row is not copied, and affects every read of its table.
constexpr std::size_t kMaxRowBytes = std::size_t{64} << 20U;

std::uint64_t file_key(const RelFileNode& file) {
  return (std::uint64_t{file.spcNode} << 32U) | file.relNode;
}

// The transaction that this record commits, if it is whole in memory and has changed no catalog.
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
  return found->txn_flags == 0 && found->nsubtxns == 0 ? found : nullptr;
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
  if (transaction == nullptr || transaction->size > kMaxUnmatchedBytes || !all_changes(*transaction, is_plain))
    return false;
  return all_changes(*transaction, [&](const ReorderBufferChange& change) {
    const Oid oid = files_.at(file_key(change.data.tp.relnode));
    take_change(recent_.open(transaction->xid, parsed.xact_time), oid, tables_.at(oid), change);
    return true;
  });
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
