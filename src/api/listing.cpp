// The functions behind the views. They fetch pages of rows from the invalidator; see protocol/listing.hpp.
#include "protocol/listing.hpp"
// The server's headers go last.
#include "api/arguments.hpp"
#include "api/describe.hpp"
#include "capture/link.hpp"

extern "C" {
#include <catalog/pg_authid.h>
#include <catalog/pg_type.h>
#include <funcapi.h>
#include <mb/pg_wchar.h>
#include <utils/acl.h>
#include <utils/builtins.h>
#include <utils/tuplestore.h>
}

namespace cachematic::api {

namespace {

using protocol::Field;
using protocol::Listing;

constexpr protocol::Instant kPatience = 30 * protocol::kSecond;

Datum text_from_utf8(std::string_view text) {
  const std::string_view copy = pg::copy(CurrentMemoryContext, text);
  return CStringGetTextDatum(pg_any_to_server(copy.data(), static_cast<int>(copy.size()), PG_UTF8));
}

class PageReader {
 public:
  explicit PageReader(const protocol::Page& page) : in_({page.fields.data(), page.size}) {}
  bool done() const { return in_.done(); }

  void read_row(ReturnSetInfo* result) {
    values_.clear();
    nulls_.clear();
    while (static_cast<int>(values_.size()) < result->setDesc->natts) read_field();
    tuplestore_putvalues(result->setResult, result->setDesc, values_.data(), nulls_.data());
  }

 private:
  void add(Datum value, bool present = true) {
    values_.push(value);
    nulls_.push(!present);
  }

  void add_array(const pg::Array<Datum>& items, Oid type) {
    const bool text = type == TEXTOID;
    add(PointerGetDatum(construct_array(items.data(), static_cast<int>(items.size()), type, text ? -1 : 8,
                                        !text && FLOAT8PASSBYVAL, text ? TYPALIGN_INT : TYPALIGN_DOUBLE)));
  }

  void read_read() {
    if (const std::string_view text = in_.bytes(); !text.empty())
      form_ = pg::Form::decode(pg::copy(CurrentMemoryContext, text).data());
    const Description read = describe(form_, in_.bytes());
    add(ObjectIdGetDatum(read.table));
    add(PointerGetDatum(read.columns), read.predicate != nullptr);
    add(CStringGetTextDatum(read.predicate != nullptr ? read.predicate : ""), read.predicate != nullptr);
  }

  void read_field() {
    pg::Array<Datum> items;
    switch (in_.get<Field>()) {
      case Field::kNull:
        return add(0, false);
      case Field::kInteger:
        return add(Int64GetDatum(in_.get<int64>()));
      case Field::kReal:
        return add(Float8GetDatum(in_.get<double>()));
      case Field::kBoolean:
        return add(BoolGetDatum(in_.get<bool>()));
      case Field::kUtf8:
        return add(text_from_utf8(in_.bytes()));
      case Field::kLocalText:
        return add(CStringGetTextDatum(pg::copy(CurrentMemoryContext, in_.bytes()).data()));
      case Field::kIntegers:
        for (protocol::Reader all(in_.bytes()); !all.done();) items.push(Int64GetDatum(all.get<int64>()));
        return add_array(items, INT8OID);
      case Field::kUtf8s:
        for (protocol::Reader all(in_.bytes()); !all.done();) items.push(text_from_utf8(all.bytes()));
        return add_array(items, TEXTOID);
      case Field::kRead:
        return read_read();
    }
  }

  protocol::Reader in_;
  pg::Form form_{};
  pg::Array<Datum> values_;
  pg::Array<bool> nulls_;
};

// With no invalidator there is nothing to list. `result` is null if no rows are wanted.
void fetch(Listing listing, std::string_view key, ReturnSetInfo* result) {
  require_setup();
  const dsm_handle invalidator = capture::connect().handle;
  if (invalidator == DSM_HANDLE_INVALID) return;
  dsm_segment* segment = dsm_create(sizeof(protocol::Page), 0);
  const auto& page = *static_cast<protocol::Page*>(dsm_segment_address(segment));
  MemoryContext memory = AllocSetContextCreate(CurrentMemoryContext, "cachematic page", ALLOCSET_DEFAULT_SIZES);
  MemoryContext caller = MemoryContextSwitchTo(memory);
  for (protocol::PageRequest request{
           listing, {}, has_privs_of_role(GetUserId(), ROLE_PG_MONITOR), dsm_segment_handle(segment)};
       !request.cursor.done; request.cursor = page.next) {
    const capture::Link link = capture::connect();
    const protocol::Instant deadline = protocol::now() + kPatience;
    if (link.channel == nullptr || link.handle != invalidator) break;
    if (!capture::post(link, protocol::Kind::kList, {protocol::bytes_of(request), key}, deadline) ||
        !capture::await(link, deadline)) {
      if (!link.alive()) break;
      ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE), errmsg("the invalidator did not answer"),
                      errhint("See cachematic.status.")));
    }
    MemoryContextReset(memory);
    for (PageReader rows(page); result != nullptr && !rows.done();) rows.read_row(result);
  }
  MemoryContextSwitchTo(caller);
  MemoryContextDelete(memory);
  dsm_detach(segment);
}

Datum list(FunctionCallInfo fcinfo, Listing listing) {
  InitMaterializedSRF(fcinfo, 0);
  fetch(listing, PG_NARGS() > 0 && !PG_ARGISNULL(0) ? key_argument(fcinfo, 0) : "",
        reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo));
  PG_RETURN_VOID();
}

}  // namespace

CACHEMATIC_FUNCTION(entries) {
  return list(fcinfo, Listing::kEntries);
}
CACHEMATIC_FUNCTION(reads) {
  return list(fcinfo, Listing::kReads);
}
CACHEMATIC_FUNCTION(recent_drops) {
  return list(fcinfo, Listing::kRecentDrops);
}
CACHEMATIC_FUNCTION(statements) {
  return list(fcinfo, Listing::kStatements);
}
CACHEMATIC_FUNCTION(names) {
  return list(fcinfo, Listing::kNames);
}
CACHEMATIC_FUNCTION(tables) {
  return list(fcinfo, Listing::kTables);
}
CACHEMATIC_FUNCTION(advice) {
  return list(fcinfo, Listing::kAdvice);
}
CACHEMATIC_FUNCTION(maintained) {
  return list(fcinfo, Listing::kMaintained);
}

CACHEMATIC_FUNCTION(reset_statistics) {
  fetch(Listing::kReset, "", nullptr);
  PG_RETURN_VOID();
}

}  // namespace cachematic::api
