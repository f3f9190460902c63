// The row of cachematic.status. It comes from shared memory, so it is there whatever the invalidator is doing.
#include "api/arguments.hpp"
#include "capture/link.hpp"
#include "pg/array.hpp"
#include "pg/settings.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/xlog.h>
#include <funcapi.h>
#include <utils/builtins.h>
#include <utils/timestamp.h>
}

namespace cachematic::api {

namespace {

class Row {
 public:
  void add(Datum value, bool present = true) {
    values_.push(value);
    nulls_.push(!present);
  }
  void add_text(const char* value) { add(CStringGetTextDatum(value), *value != '\0'); }

  // The columns that were not added are null.
  Datum finish(FunctionCallInfo fcinfo) {
    TupleDesc columns = nullptr;
    get_call_result_type(fcinfo, nullptr, &columns);
    while (static_cast<int>(values_.size()) < columns->natts) add(0, false);
    return HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(columns), values_.data(), nulls_.data()));
  }

 private:
  pg::Array<Datum> values_;
  pg::Array<bool> nulls_;
};

void add_state(Row& row, pg::State state, const char* detail, const char* hint, const char* name_space) {
  row.add_text(pg::state_name(state));
  row.add_text(detail);
  row.add_text(hint);
  row.add_text(*name_space != '\0' ? name_space : pg::current_namespace());
}

void add_lag(Row& row, const pg::Database& database) {
  const capture::Link link = capture::connect();
  const XLogRecPtr decoded = database.decoded;
  const XLogRecPtr flushed = GetFlushRecPtr(nullptr);
  const bool known = link.channel != nullptr && database.caught_up != 0;
  const bool behind = known && (decoded < flushed || link.channel->confirmed < link.channel->issued ||
                                link.state() != pg::State::kRunning);
  auto* lag = pg::make<Interval>();
  lag->time = behind ? (protocol::now() - database.caught_up) / protocol::kMicrosecond : 0;
  row.add(IntervalPGetDatum(lag), known);
  row.add(Int64GetDatum(decoded < flushed ? flushed - decoded : 0), known);
}

}  // namespace

CACHEMATIC_FUNCTION(status) {
  Row row;
  const auto obstacle = capture::obstacle();
  if (!obstacle) capture::request_invalidator();
  const pg::Database* database = obstacle ? nullptr : pg::my_database();
  if (database == nullptr) {
    const capture::Obstacle why = obstacle.value_or(capture::Obstacle{pg::State::kStarting, "", ""});
    add_state(row, why.state, why.detail, why.hint, "");
    row.add(0, false);
    row.add(Int64GetDatum(0));
    row.add(Int64GetDatum(0));
    return row.finish(fcinfo);
  }

  // One that hangs cannot say so itself.
  const pg::State state = database->state;
  const protocol::Instant bound = std::max(pg::settings.max_staleness_ms, 2000) * protocol::kMillisecond;
  if (pg::admits_scopes(state) && protocol::now() - database->progress > bound) {
    add_state(row, pg::State::kStopped, "the invalidator makes no progress",
              "It is replaced after cachematic.hang_timeout.", database->name_space.get());
  } else {
    add_state(row, state, database->detail.get(), database->hint.get(), database->name_space.get());
  }
  const pg::Counters& counters = database->counters;
  const int pid = database->pid;
  row.add(Int32GetDatum(pid), pid != 0);
  row.add(Int64GetDatum(counters.entries));
  row.add(Int64GetDatum(counters.memory_bytes));
  add_lag(row, *database);
  row.add_text(database->last_error.get());
  row.add(TimestampTzGetDatum(database->last_error_at), database->last_error_at != 0);
  for (const auto* counter :
       {&counters.scopes_admitted, &counters.scopes_refused, &counters.commits, &counters.changes, &counters.drops,
        &counters.flushes, &counters.evictions, &counters.rechecks, &counters.rechecks_cleared}) {
    row.add(Int64GetDatum(*counter));
  }
  return row.finish(fcinfo);
}

}  // namespace cachematic::api
