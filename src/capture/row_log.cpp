#include "core/key_set.hpp"
// The server's headers go last.
#include "capture/row_log.hpp"

extern "C" {
#include <access/relscan.h>
#include <access/tableam.h>
#include <utils/sortsupport.h>
}

namespace cachematic::capture {

namespace {

constexpr std::size_t kMaxRows = 16384;
// Past these a row costs too much: a digest of its columns, and for an index-only scan a visit to the table.
constexpr std::size_t kMaxDigests = 1024;
constexpr std::size_t kMaxFetches = 1024;

int last_of(const List* columns) {
  return columns == NIL ? 0 : llast_int(columns);
}

}  // namespace

void RowLog::open(const ScanOutline& outline, ScanState* node) {
  outline_ = &outline;
  node_ = node;
  active_ = !outline.read.form.layout.full_rows;
  if (!active_) return;
  // Of a scan that is expected to give far too many, only the first rows are logged, in case the planner was wrong.
  limit_ = node->ps.plan->plan_rows > kMaxRows ? kMaxDigests / 4 : kMaxRows;
  rows_ = decltype(rows_)(CurrentMemoryContext);
  filtered_ = decltype(filtered_)(CurrentMemoryContext);
  hashes_ = pg::make<HashCall>(outline.filters.size());
  last_column_ =
      static_cast<AttrNumber>(std::max(last_of(outline.read.form.layout.identity), last_of(outline.read.form.columns)));
  for (std::size_t i = 0; i < outline.filters.size(); i++) {
    hashes_[i].open(outline.filters[i].hasher);
    last_column_ = std::max(last_column_, outline.filters[i].column);
  }
}

TupleTableSlot* RowLog::table_row(Workspace& work) {
  if (!IsA(node_, IndexOnlyScanState)) return node_->ss_ScanTupleSlot;
  if (rows_.size() == kMaxFetches) return nullptr;
  Relation table = node_->ss_currentRelation;
  if (fetched_ == nullptr) {
    MemoryContext caller = MemoryContextSwitchTo(work.state->es_query_cxt);
    fetched_ = table_slot_create(table, &work.state->es_tupleTable);
    MemoryContextSwitchTo(caller);
  }
  // The pointer is to the head of a chain of versions, or, if the scan had to visit the table, to the visible one.
  ItemPointerData pointer = pg::as<IndexOnlyScanState>(node_)->ioss_ScanDesc->xs_heaptid;
  if (table_tuple_fetch_row_version(table, &pointer, work.state->es_snapshot, fetched_)) return fetched_;
  IndexFetchTableData* fetch = table_index_fetch_begin(table);
  bool again = false;
  const bool found = table_index_fetch_tuple(fetch, &pointer, work.state->es_snapshot, fetched_, &again, nullptr);
  table_index_fetch_end(fetch);
  return found ? fetched_ : nullptr;
}

bool RowLog::add(Workspace& work) {
  const std::size_t filters = outline_->filters.size();
  // With no identity, all that can be said is that there were no rows.
  const bool useful = outline_->read.form.layout.identity != NIL || filters > 0;
  TupleTableSlot* row =
      useful && rows_.size() < limit_ && work.take(sizeof(pg::ReturnedRow) + filters * sizeof(pg::Value))
          ? table_row(work)
          : nullptr;
  active_ = row != nullptr;
  if (!active_) return false;

  slot_getsomeattrs(row, last_column_);
  TupleDesc columns = row->tts_tupleDescriptor;
  const List* identity = outline_->read.form.layout.identity;
  const bool digest = rows_.size() < kMaxDigests && !outline_->read.form.any_update;
  rows_.push(
      {pg::hash_identity(columns, row->tts_values, row->tts_isnull, identity),
       digest ? pg::hash_row(columns, row->tts_values, row->tts_isnull, identity, outline_->read.form.columns) : 0});
  for (std::size_t i = 0; i < filters; i++) {
    const RowFilter& filter = outline_->filters[i];
    const Datum value = row->tts_values[filter.column - 1];
    const bool null = row->tts_isnull[filter.column - 1];
    if (OidIsValid(filter.order) || null) {
      filtered_.push(work.keep(value, null, pg::storage_of(columns, filter.column - 1)));
    } else {
      filtered_.push({pg::Presence::kKnown, hashes_[i](work, value)});
    }
  }
  return true;
}

void RowLog::exclude(std::size_t filter, pg::Value narrowing, std::size_t from, std::span<bool> excluded) const {
  const RowFilter& test = outline_->filters[filter];
  SortSupportData order{};
  if (OidIsValid(test.order)) {
    order.ssup_cxt = CurrentMemoryContext;
    order.ssup_collation = test.hasher.collation;
    order.ssup_nulls_first = test.nulls_first;
    PrepareSortSupportFromOrderingOp(test.order, &order);
  }
  for (std::size_t i = 0; i < excluded.size(); i++) {
    const pg::Value value = filtered_[(from + i) * outline_->filters.size() + filter];
    if (excluded[i] || value.presence == pg::Presence::kUnknown) continue;
    const bool null = value.presence == pg::Presence::kNull;
    excluded[i] = OidIsValid(test.order) ? ApplySortComparator(value.datum, null, narrowing.datum,
                                                               narrowing.presence == pg::Presence::kNull, &order) > 0
                                         : null || !core::KeySet(pg::payload(narrowing.datum)).contains(value.datum);
  }
}

void RowLog::write(pg::Buffer& out, std::size_t from, std::size_t to, const pg::Value* arguments) const {
  if (!active_) return protocol::put(out, pg::Returned::kUnknown);
  const std::span excluded(pg::make<bool>(to - from), to - from);
  for (std::size_t i = 0; i < outline_->filters.size(); i++) {
    const pg::Value narrowing = arguments[outline_->filters[i].argument];
    if (narrowing.presence != pg::Presence::kUnknown) exclude(i, narrowing, from, excluded);
  }
  pg::Array<pg::ReturnedRow> kept;
  for (std::size_t i = from; i < to; i++) {
    if (!excluded[i - from]) kept.push(rows_[i]);
  }

  if (outline_->read.form.layout.identity == NIL && !kept.empty()) {
    protocol::put(out, pg::Returned::kUnknown);
  } else if (kept.size() <= core::kMaxExactKeys) {
    std::sort(kept.begin(), kept.end(), [](const auto& a, const auto& b) { return a.identity < b.identity; });
    protocol::put(out, pg::Returned::kListed);
    out.append(kept.bytes().data(), kept.bytes().size());
  } else {
    pg::Array<uint32> identities;
    for (const pg::ReturnedRow& row : kept) identities.push(uint32{row.identity});
    protocol::put(out, pg::Returned::kKeySet);
    const std::size_t start = out.size();
    char* set = out.extend(core::key_set_capacity(identities.size()));
    out.resize(start + core::write_key_set(identities.span(), set));
  }
}

}  // namespace cachematic::capture
