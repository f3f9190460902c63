// The checker. It runs a statement again in a scope of its own, as the reader and with the reader's settings, and tells
// the invalidator the hash of the result and what it read. Like capture/, it holds nothing with a destructor.
#include "capture/link.hpp"
#include "capture/statement.hpp"
#include "capture/submit.hpp"
#include "capture/trial.hpp"
#include "invalidator/background.hpp"
#include "pg/wait_point.hpp"

extern "C" {
#include <access/xact.h>
#include <commands/prepare.h>
#include <parser/analyze.h>
#include <pgstat.h>
#include <storage/ipc.h>
#include <utils/snapmgr.h>
#include <utils/timeout.h>

PGDLLEXPORT void cachematic_checker_main(Datum database);
}

namespace cachematic::checker {

namespace {

using protocol::Instant;

constexpr Instant kIdleLife = 30 * protocol::kSecond;

struct Job {
  protocol::JobHead head;
  std::string_view context, text, parameters;
};

void execute(const char* text, ParamListInfo parameters) {
  pg::Array<Oid> types;
  for (const ParamExternData& parameter : std::span(parameters->params, parameters->numParams))
    types.push(parameter.ptype);
  Query* query =
      parse_analyze_fixedparams(capture::parse_query(text, true), text, types.data(), parameters->numParams, nullptr);
  capture::run_query(query, text, parameters, None_Receiver, true);
}

struct Outcome {
  protocol::Rechecked head;
  pg::Buffer scope;
  bool spoiled;  // this process can no longer stand in for every reader
};

void recheck(const Job& job, Outcome& outcome) {
  StartTransactionCommand();
  XactReadOnly = true;
  XactIsoLevel = XACT_READ_COMMITTED;
  const capture::Likeness likeness = capture::assume_context(job.context);
  if (likeness == capture::Likeness::kDifferent) return;
  PushActiveSnapshot(GetTransactionSnapshot());
  capture::Scope& scope = capture::begin_scope({}, {}, protocol::kNever);
  scope.in_checker = true;
  const uint64 serial = scope.serial;
  execute(pg::copy(CurrentMemoryContext, job.text).data(), capture::read_parameters(job.parameters));
  // The reader's own code may have opened or closed scopes.
  if (capture::current_scope == nullptr || capture::current_scope->serial != serial) return;
  capture::finish_recording(scope);
  outcome.spoiled = scope.read_custom_setting && likeness != capture::Likeness::kSame;
  if (scope.refused() || scope.irreproducible || !scope.result || outcome.spoiled || scope.record.inner_count() > 0)
    return;
  const std::string_view items = capture::serialize(scope, outcome.scope);
  outcome.scope.append(items.data(), items.size());
  outcome.head.result = *scope.result;
  outcome.head.ran = outcome.scope.size() <= capture::kMaxRecordBytes;
}

// Always rolled back, which undoes the role, the settings and whatever else the reader's code did.
void recheck_and_undo(const Job& job, Outcome& outcome) {
  const long left_ms = (job.head.deadline - protocol::now()) / protocol::kMillisecond;
  if (left_ms <= 0) return;
  MemoryContext caller = CurrentMemoryContext;
  SetCurrentStatementStartTimestamp();
  PG_TRY();
  {
    enable_timeout_after(STATEMENT_TIMEOUT, static_cast<int>(left_ms));
    recheck(job, outcome);
  }
  PG_CATCH();
  {
    // The entry is dropped, and its reader will meet the error itself.
    InterruptHoldoffCount = 0;
    QueryCancelHoldoffCount = 0;
    outcome.head.ran = false;
    FlushErrorState();
  }
  PG_END_TRY();
  disable_timeout(STATEMENT_TIMEOUT, false);
  QueryCancelPending = 0;
  AbortOutOfAnyTransaction();
  capture::abort_all_scopes();
  LockReleaseAll(USER_LOCKMETHOD, true);
  DropAllPreparedStatements();
  MemoryContextSwitchTo(caller);
}

// False if the process should end.
bool serve(const capture::Link& link, std::string_view message) {
  protocol::Reader in(message);
  const Job job{in.get<protocol::JobHead>(), in.bytes(), in.bytes(), in.bytes()};
  Outcome outcome{{job.head.doubt, false, 0, 0}, pg::Buffer(CurrentMemoryContext), false};
  const Instant began = protocol::now();
  recheck_and_undo(job, outcome);
  outcome.head.duration = protocol::now() - began;
  pg::wait_point("rechecked");
  // Its scope connected again, and let go of this channel if a new invalidator had come.
  if (capture::connect().handle != link.handle) return false;
  capture::post(link, protocol::Kind::kRechecked,
                {protocol::bytes_of(outcome.head), outcome.head.ran ? outcome.scope.bytes() : ""}, job.head.deadline);
  link.database->wake();
  return !outcome.spoiled;
}

void run(Oid database) {
  invalidator::handle_signals();
  BackgroundWorkerInitializeConnectionByOid(database, InvalidOid, BGWORKER_BYPASS_ALLOWCONN);
  const capture::Link link = capture::connect();
  // The queue has room for one consumer, and one left over from an earlier invalidator may have found this channel.
  if (link.channel == nullptr || link.database->pid != MyBgworkerEntry->bgw_notify_pid) return;
  link.channel->checker = pg::my_number() + 1;

  MemoryContext memory = AllocSetContextCreate(TopMemoryContext, "cachematic recheck", ALLOCSET_DEFAULT_SIZES);
  for (Instant last_job = protocol::now(); link.alive() && protocol::now() < last_job + kIdleLife;) {
    MemoryContextSwitchTo(memory);
    MemoryContextReset(memory);
    invalidator::reload_if_asked();
    pg::Buffer message;
    if (!link.channel->jobs.pop(message)) {
      pgstat_report_stat(false);
      invalidator::doze(1000);
    } else if (serve(link, message.bytes())) {
      last_job = protocol::now();
    } else {
      return;
    }
  }
}

}  // namespace

}  // namespace cachematic::checker

void cachematic_checker_main(Datum database) {
  cachematic::checker::run(DatumGetObjectId(database));
}
