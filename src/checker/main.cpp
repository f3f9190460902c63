// The checker. It runs queries for the invalidator, each in a scope of its own, as its reader and with that one's
// settings, and tells the result and what it read. Like capture/, it holds nothing with a destructor.
#include "capture/link.hpp"
#include "capture/statement.hpp"
#include "capture/submit.hpp"
#include "capture/trial.hpp"
#include "checker/load.hpp"
#include "invalidator/background.hpp"
#include "pg/wait_point.hpp"

extern "C" {
#include <access/xact.h>
#include <commands/prepare.h>
#include <mb/pg_wchar.h>
#include <parser/analyze.h>
#include <pgstat.h>
#include <utils/snapmgr.h>
#include <utils/timeout.h>

PGDLLEXPORT void cachematic_checker_main(Datum database);
}

namespace cachematic::checker {

namespace {

using protocol::Instant;

constexpr Instant kIdleLife = 30 * protocol::kSecond;

void execute(const char* text, ParamListInfo parameters) {
  pg::Array<Oid> types;
  for (const ParamExternData& parameter : std::span(parameters->params, parameters->numParams))
    types.push(parameter.ptype);
  Query* query =
      parse_analyze_fixedparams(capture::parse_query(text, true), text, types.data(), parameters->numParams, nullptr);
  capture::run_query(query, text, parameters, None_Receiver, true);
}

struct Reply {
  protocol::Kind kind;
  pg::Buffer head, body;
  bool unfit;  // this process can no longer stand in for every reader
};

// Gives the hash of the result, and leaves the scope in the reply.
std::optional<uint64> recheck(protocol::Reader job, Reply& reply) {
  const capture::Likeness likeness = capture::assume_context(job.bytes());
  if (likeness == capture::Likeness::kDifferent) return std::nullopt;
  PushActiveSnapshot(GetTransactionSnapshot());
  capture::Scope& scope = capture::begin_scope({}, {}, protocol::kNever);
  scope.in_checker = true;
  const uint64 serial = scope.serial;
  const char* text = pg::copy(CurrentMemoryContext, job.bytes()).data();
  execute(text, capture::read_parameters(job.bytes()));
  // The reader's own code may have opened or closed scopes.
  if (!capture::is_innermost(serial)) return std::nullopt;
  capture::finish_recording(scope);
  reply.unfit = scope.read_custom_setting && likeness != capture::Likeness::kSame;
  if (scope.refused() || scope.irreproducible || reply.unfit || scope.record.inner_count() > 0) return std::nullopt;
  const std::string_view items = capture::serialize(scope, reply.body);
  reply.body.append(items.data(), items.size());
  return scope.result;
}

// Runs `body` until the deadline, and then rolls back, which undoes the role, the settings and whatever else a reader's
// code did. Gives the error's message, if there was one.
template <class Body>
const char* run_and_undo(Instant deadline, const Reply& reply, Body body) {
  const long left_ms = (deadline - protocol::now()) / protocol::kMillisecond;
  if (left_ms <= 0) return "it waited too long for the checker";
  MemoryContext caller = CurrentMemoryContext;
  const char* volatile failure = nullptr;
  SetCurrentStatementStartTimestamp();
  PG_TRY();
  {
    enable_timeout_after(STATEMENT_TIMEOUT, static_cast<int>(left_ms));
    body();
    if (reply.body.size() > capture::kMaxRecordBytes) elog(ERROR, "it reads more than there is room for");
  }
  PG_CATCH();
  {
    InterruptHoldoffCount = 0;
    QueryCancelHoldoffCount = 0;
    MemoryContextSwitchTo(caller);
    failure = CopyErrorData()->message;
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
  return failure;
}

void start_reading() {
  StartTransactionCommand();
  XactReadOnly = true;
  XactIsoLevel = XACT_READ_COMMITTED;
}

// After an error the entry is dropped, and its reader will meet the error itself.
void answer_recheck(const protocol::JobHead& head, protocol::Reader job, Reply& reply) {
  const Instant began = protocol::now();
  std::optional<uint64> result;
  const bool ran = run_and_undo(head.deadline, reply,
                                [&] {
                                  start_reading();
                                  result = recheck(job, reply);
                                }) == nullptr &&
                   result;
  pg::wait_point("rechecked");
  if (!ran) reply.body.clear();
  reply.kind = protocol::Kind::kRechecked;
  protocol::put(reply.head, protocol::Rechecked{head.number, ran, ran ? *result : 0, protocol::now() - began});
}

void answer_load(const protocol::JobHead& head, protocol::Reader job, Reply& reply) {
  constexpr int kMaxErrorBytes = 1000;
  const Instant began = protocol::now();
  const std::string_view key = job.bytes();
  maintain::Outcome outcome = maintain::Outcome::kExpired;
  const char* failure = run_and_undo(head.deadline, reply, [&] {
    if (head.job == protocol::Job::kExpire) return protocol::put(reply.body, expire_declarations());
    start_reading();
    outcome = load(head.job, key, job.rest(), reply.body, reply.unfit);
  });
  pg::wait_point("loaded");
  if (failure != nullptr) {
    outcome = maintain::Outcome::kFailed;
    reply.body.clear();
    protocol::put_bytes(
        reply.body,
        {failure, static_cast<std::size_t>(pg_mbcliplen(failure, static_cast<int>(strlen(failure)), kMaxErrorBytes))});
  }
  reply.kind = protocol::Kind::kLoaded;
  protocol::put(reply.head, maintain::Loaded{head.number, outcome, protocol::now() - began});
  protocol::put_bytes(reply.head, key);
}

// False if the process should end.
bool serve(const capture::Link& link, std::string_view message) {
  protocol::Reader job(message);
  const auto head = job.get<protocol::JobHead>();
  Reply reply{{}, pg::Buffer(CurrentMemoryContext), pg::Buffer(CurrentMemoryContext), false};
  (head.job == protocol::Job::kRecheck ? answer_recheck : answer_load)(head, job, reply);
  // Its scope connected again, and let go of this channel if a new invalidator had come.
  if (capture::connect().handle != link.handle) return false;
  // A load that gets no answer is sent to the next checker.
  if (reply.unfit && reply.kind == protocol::Kind::kLoaded) return false;
  capture::post(link, reply.kind, {reply.head.bytes(), reply.body.bytes()}, head.deadline);
  link.database->wake();
  return !reply.unfit;
}

void run(Oid database) {
  invalidator::handle_signals();
  BackgroundWorkerInitializeConnectionByOid(database, InvalidOid, BGWORKER_BYPASS_ALLOWCONN);
  const capture::Link link = capture::connect();
  // The queue has room for one consumer, and one left over from an earlier invalidator may have found this channel.
  if (link.channel == nullptr || link.database->pid != MyBgworkerEntry->bgw_notify_pid) return;
  link.channel->checker = pg::my_number() + 1;

  MemoryContext memory = AllocSetContextCreate(TopMemoryContext, "cachematic job", ALLOCSET_DEFAULT_SIZES);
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
