#include "invalidator/change.hpp"

#include "pg/values.hpp"

extern "C" {
#include <access/htup_details.h>
}

namespace cachematic::invalidator {

namespace {

ColumnMask bit_of(int column) {
  return ColumnMask{1} << (static_cast<unsigned>(column) % 62);
}

TupleTableSlot* deform(const HeapTupleData& row, TupleTableSlot* slot) {
  ExecClearTuple(slot);
  if (row.t_data != nullptr) {
    heap_deform_tuple(const_cast<HeapTuple>(&row), slot->tts_tupleDescriptor, slot->tts_values, slot->tts_isnull);
  }
  return ExecStoreVirtualTuple(slot);
}

// A pointer to a toasted value, which may be gone by now and must not be followed.
bool on_disk(const TupleTableSlot* row, int index) {
  return !row->tts_isnull[index] && TupleDescAttr(row->tts_tupleDescriptor, index)->attlen == -1 &&
         VARATT_IS_EXTERNAL(row->tts_values[index]);
}

}  // namespace

ColumnMask mask_of(const List* columns) {
  ColumnMask mask = 0;
  for (int i = 0; i < list_length(columns); i++) mask |= bit_of(list_nth_int(columns, i));
  return mask;
}

bool Row::knows(const List* columns) const {
  for (int i = 0; known != nullptr && i < list_length(columns); i++) {
    if (!known[list_nth_int(columns, i) - 1]) return false;
  }
  return true;
}

Change::Change(const Shape& shape, const RowChange& change) : operation(change.operation), shape_(shape) {
  const bool has_old = change.old_row.t_data != nullptr;
  if (operation != Operation::kInsert) old_row.slot = deform(change.old_row, shape.slots[0]);
  if (operation != Operation::kDelete) new_row.slot = deform(change.new_row, shape.slots[1]);
  partial_ = operation != Operation::kInsert && !(has_old && shape.layout.full_rows);
  if (new_row.slot != nullptr && HeapTupleHasExternal(&change.new_row)) complete_new_row();
  if (partial_) {
    deduce_old_row(has_old);
  } else if (operation == Operation::kUpdate) {
    touched_ = kAnyUpdate;
    for (int i = 0; i < shape.columns->natts; i++) touched_ |= same(i) ? 0 : bit_of(i + 1);
  }
}

// A toasted value that the update left alone is in the old row, if we have that.
void Change::complete_new_row() {
  const bool has_old = operation == Operation::kUpdate && !partial_;
  bool* known = shape_.known[1];
  for (int i = 0; i < shape_.columns->natts; i++) {
    if (has_old && on_disk(new_row.slot, i) && !old_row.slot->tts_isnull[i])
      new_row.slot->tts_values[i] = old_row.slot->tts_values[i];
    known[i] = !on_disk(new_row.slot, i);
  }
  new_row.known = known;
}

// The log has the old key only if it changed or is toasted. Its other columns then look null, and are unknown.
void Change::deduce_old_row(bool has_key) {
  bool* known = shape_.known[0];
  std::fill_n(known, shape_.columns->natts, false);
  old_row.known = known;
  logged_key_ = has_key;
  const List* identity = shape_.layout.identity;
  if (identity == NIL || (!has_key && operation == Operation::kDelete)) return;
  const TupleTableSlot* source = has_key ? old_row.slot : new_row.slot;
  for (int n = 0; n < list_length(identity); n++) {
    const int i = list_nth_int(identity, n) - 1;
    known[i] = !on_disk(source, i);
    old_row.slot->tts_values[i] = source->tts_values[i];
    old_row.slot->tts_isnull[i] = source->tts_isnull[i];
  }
  if (old_row.knows(identity))
    identity_ = pg::hash_identity(shape_.columns, old_row.slot->tts_values, old_row.slot->tts_isnull, identity);
}

// By bytes: 1.0 is not 1.00.
bool Change::same(int index) const {
  const TupleTableSlot* before = old_row.slot;
  const TupleTableSlot* after = new_row.slot;
  if (before->tts_isnull[index] || after->tts_isnull[index])
    return before->tts_isnull[index] == after->tts_isnull[index];
  const pg::Storage storage = pg::storage_of(shape_.columns, index);
  return before->tts_values[index] == after->tts_values[index] ||
         (!storage.by_value &&
          datumIsEqual(before->tts_values[index], after->tts_values[index], false, storage.length));
}

bool Change::may_touch(const List* columns) const {
  if (partial_ || operation != Operation::kUpdate) return true;
  for (int i = 0; i < list_length(columns); i++) {
    if (!same(list_nth_int(columns, i) - 1)) return true;
  }
  return false;
}

uint64 Change::digest(const List* columns) const {
  return pg::hash_row(shape_.columns, new_row.slot->tts_values, new_row.slot->tts_isnull, shape_.layout.identity,
                      columns);
}

}  // namespace cachematic::invalidator
