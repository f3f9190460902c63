#include "core/key_set.hpp"
// The server's headers go last.
#include "capture/workspace.hpp"

extern "C" {
#include <access/detoast.h>
#include <common/hashfn.h>
#include <utils/fmgroids.h>
}

namespace cachematic::capture {

namespace {

constexpr std::size_t kMaxLogBytes = std::size_t{8} << 20U;
constexpr std::size_t kMaxValueBytes = std::size_t{32} << 10U;

}  // namespace

void Workspace::open(EState* executor) {
  state = executor;
  forward_only = (executor->es_top_eflags & (EXEC_FLAG_BACKWARD | EXEC_FLAG_REWIND)) == 0;
}

bool Workspace::take(std::size_t bytes) {
  taken_ += bytes;
  return taken_ <= kMaxLogBytes;
}

ExprContext* Workspace::scratch() {
  if (scratch_ == nullptr) scratch_ = CreateExprContext(state);
  ResetExprContext(scratch_);
  return scratch_;
}

pg::Value Workspace::keep(Datum value, bool null, pg::Storage storage) {
  if (null) return {pg::Presence::kNull, 0};
  if (storage.by_value) return {pg::Presence::kKnown, value};
  const std::size_t size = storage.length == -1 ? toast_raw_datum_size(value) : storage.length;
  if (size > kMaxValueBytes || !take(size)) return {pg::Presence::kUnknown, 0};
  MemoryContext caller = MemoryContextSwitchTo(state->es_query_cxt);
  value =
      storage.length == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(value)) : datumCopy(value, false, storage.length);
  MemoryContextSwitchTo(caller);
  return {pg::Presence::kKnown, value};
}

uint32 HashCall::operator()(Workspace& work, Datum value) {
  if (hasher_.function == F_HASHINT4) return hash_bytes_uint32(DatumGetUInt32(value));
  // As hashint8(), which agrees with that for the values that fit both.
  if (hasher_.function == F_HASHINT8 && DatumGetInt64(value) == DatumGetInt32(value))
    return hash_bytes_uint32(DatumGetUInt32(value));
  // A context of its own, as the value may lie in the scratch context.
  static MemoryContext memory = nullptr;
  if (memory == nullptr) memory = AllocSetContextCreate(TopMemoryContext, "cachematic hashing", ALLOCSET_SMALL_SIZES);
  if (function_ == nullptr) {
    auto* function = static_cast<FmgrInfo*>(MemoryContextAlloc(work.state->es_query_cxt, sizeof(FmgrInfo)));
    fmgr_info_cxt(hasher_.function, function, work.state->es_query_cxt);
    function_ = function;
  }
  MemoryContext caller = MemoryContextSwitchTo(memory);
  const uint32 hash = DatumGetUInt32(FunctionCall1Coll(function_, hasher_.collation, value));
  MemoryContextSwitchTo(caller);
  if (!memory->isReset) MemoryContextReset(memory);
  return hash;
}

void KeyLog::open(Hasher hasher) {
  hash_.open(hasher);
  hashes_ = pg::Array<uint32>(CurrentMemoryContext);
}

bool KeyLog::add(Workspace& work, Datum value) {
  if (overflowed_) return false;
  const uint32 hash = hash_(work, value);
  if (!hashes_.empty() && hashes_.back() == hash) return true;
  overflowed_ = hashes_.size() == core::kMaxKeys || !work.take(sizeof hash);
  if (!overflowed_) hashes_.push(hash);
  return !overflowed_;
}

pg::Value KeyLog::as_set() const {
  if (overflowed_) return {pg::Presence::kUnknown, 0};
  char* set = static_cast<char*>(palloc(VARHDRSZ + core::key_set_capacity(hashes_.size())));
  SET_VARSIZE(set, VARHDRSZ + core::write_key_set(hashes_.span(), set + VARHDRSZ));
  return {pg::Presence::kKnown, PointerGetDatum(set)};
}

}  // namespace cachematic::capture
