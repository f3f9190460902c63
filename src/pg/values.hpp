// The values of one read: its template's arguments in order, then the rows that the scan returned.
#pragma once

#include "protocol/bytes.hpp"
#include "protocol/hash.hpp"
// The server's headers go last.
#include "pg/array.hpp"

extern "C" {
#include <access/tupdesc.h>
#include <access/tupmacs.h>
#include <nodes/pg_list.h>
#include <utils/datum.h>
}

namespace cachematic::pg {

struct Storage {
  int16 length;
  bool by_value;
};

enum class Presence : std::uint8_t { kUnknown, kNull, kKnown };

struct Value {
  Presence presence;
  Datum datum;  // never toasted
};

// Each is a Presence, then the value. One that is passed by reference is aligned, counting from the start of `out`.
inline void put_value(Buffer& out, Storage storage, Value value) {
  protocol::put(out, value.presence);
  if (value.presence != Presence::kKnown) return;
  if (storage.by_value) {
    alignas(Datum) std::array<char, sizeof(Datum)> bytes{};
    store_att_byval(bytes.data(), value.datum, storage.length);
    out.append(bytes.data(), storage.length);
  } else {
    while (out.size() % MAXIMUM_ALIGNOF != 0) out.push(0);
    out.append(DatumGetPointer(value.datum), datumGetSize(value.datum, false, storage.length));
  }
}

// Advances `at` within values that begin at an aligned address.
inline Value get_value(const char*& at, Storage storage) {
  const auto presence = static_cast<Presence>(*at++);
  if (presence != Presence::kKnown) return {presence, 0};
  if (storage.by_value) {
    alignas(Datum) std::array<char, sizeof(Datum)> bytes{};
    std::copy_n(at, storage.length, bytes.data());
    at += storage.length;
    return {presence, fetch_att(bytes.data(), true, storage.length)};
  }
  const char* start = reinterpret_cast<const char*>(MAXALIGN(at));
  at = start + (storage.length > 0 ? storage.length : VARSIZE_ANY(start));
  return {presence, PointerGetDatum(start)};
}

// The payload of a variable-length value that is not toasted.
inline std::string_view payload(Datum value) {
  return {VARDATA_ANY(DatumGetPointer(value)), VARSIZE_ANY_EXHDR(DatumGetPointer(value))};
}

// Which rows a scan returned, for tables whose changes come without the whole old row.
enum class Returned : std::uint8_t {
  kUnknown,
  kListed,  // Packed<ReturnedRow>, ordered by identity
  kKeySet,  // a core::KeySet of identities
};

struct __attribute__((packed)) ReturnedRow {
  uint32 identity;
  uint64 digest;  // of the identity and the used columns, or 0
};

// Folds one column into a hash. Equal hashes mean identical values, but not the reverse: a toasted value is hashed as
// it is stored, which for one that an update left alone is the same pointer.
inline uint64 hash_stored(uint64 seed, Datum value, bool null, Storage storage) {
  if (null) return protocol::hash(std::string_view("null"), ~seed);
  if (storage.by_value) return protocol::hash(value, seed);
  const char* at = DatumGetPointer(value);
  if (storage.length != -1) return protocol::hash({at, datumGetSize(value, false, storage.length)}, seed);
  if (VARATT_IS_EXTERNAL(at) || VARATT_IS_COMPRESSED(at)) return protocol::hash({at, VARSIZE_ANY(at)}, seed + 1);
  return protocol::hash(payload(value), seed);
}

inline Storage storage_of(TupleDesc columns, int index) {
  return {TupleDescAttr(columns, index)->attlen, TupleDescAttr(columns, index)->attbyval};
}

// The same for a row whenever its key has the same bytes, however they are stored. May raise an ERROR.
inline uint32 hash_identity(TupleDesc columns, const Datum* values, const bool* nulls, const List* identity) {
  uint64 hash = 0;
  for (int i = 0; i < list_length(identity); i++) {
    const int index = list_nth_int(identity, i) - 1;
    const Storage storage = storage_of(columns, index);
    Datum value = values[index];
    if (!nulls[index] && storage.length == -1) value = PointerGetDatum(PG_DETOAST_DATUM_PACKED(value));
    hash = hash_stored(hash, value, nulls[index], storage);
    if (value != values[index]) pfree(DatumGetPointer(value));
  }
  return static_cast<uint32>(hash);
}

inline uint64 hash_row(TupleDesc columns, const Datum* values, const bool* nulls, const List* identity,
                       const List* used) {
  uint64 hash = 0;
  for (const List* list : {identity, used}) {
    for (int i = 0; i < list_length(list); i++) {
      const int index = list_nth_int(list, i) - 1;
      hash = hash_stored(hash, values[index], nulls[index], storage_of(columns, index));
    }
  }
  return hash | 1U;
}

}  // namespace cachematic::pg
