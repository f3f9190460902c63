// The SQL calls of an application: scopes, invalidate(), flush() and sync().
#include "api/arguments.hpp"
#include "capture/attempt.hpp"
#include "capture/link.hpp"
#include "capture/notices.hpp"
#include "capture/scope.hpp"
#include "pg/settings.hpp"

extern "C" {
#include <access/xact.h>
#include <tcop/utility.h>
#include <utils/builtins.h>
}

namespace cachematic::api {

namespace {

void require_scope(const char* function) {
  require_setup();
  if (capture::current_scope != nullptr) return;
  ereport(
      ERROR,
      (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE), errmsg("%s needs an open scope", function),
       errhint(
           "Call cachematic.begin_scope() first, on this connection. A rollback closes the scopes begun inside it.")));
}

// Recording computes some of a query's values a second time, and must find the scopes afterwards as it left them.
void forbid_while_recomputing(const char* function) {
  if (!capture::attempting()) return;
  // The user's code may catch the error, and give another value than it gave the query.
  if (capture::current_scope != nullptr) capture::current_scope->ran_volatile = true;
  ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                  errmsg("%s cannot be called while a value is computed again", function)));
}

void prepare_to_notify(const char* function) {
  require_setup();
  PreventCommandDuringRecovery(function);
  PreventCommandIfParallelMode(function);
}

}  // namespace

CACHEMATIC_FUNCTION(begin_scope) {
  require_setup();
  const std::string_view key = key_argument(fcinfo, 0);
  const std::string_view name = name_of(PG_ARGISNULL(1) ? nullptr : PG_GETARG_TEXT_PP(1), key);
  const protocol::Instant ttl = PG_ARGISNULL(2) ? protocol::kNever : duration_argument(fcinfo, 2, "ttl");
  if (pg::settings.require_transaction && !IsTransactionBlock()) {
    ereport(ERROR, (errcode(ERRCODE_NO_ACTIVE_SQL_TRANSACTION),
                    errmsg("a scope needs a transaction block, as cachematic.require_transaction is on"),
                    errhint("Run BEGIN first, and end the scope before COMMIT.")));
  }
  forbid_while_recomputing("cachematic.begin_scope()");
  capture::begin_scope(key, name, ttl);
  PG_RETURN_VOID();
}

CACHEMATIC_FUNCTION(end_scope) {
  require_scope("cachematic.end_scope()");
  forbid_while_recomputing("cachematic.end_scope()");
  PG_RETURN_BOOL(capture::end_scope());
}

CACHEMATIC_FUNCTION(abort_scope) {
  require_scope("cachematic.abort_scope()");
  forbid_while_recomputing("cachematic.abort_scope()");
  capture::abort_scope();
  PG_RETURN_VOID();
}

CACHEMATIC_FUNCTION(last_refusal) {
  const char* reason = capture::last_refusal();
  if (reason == nullptr) PG_RETURN_NULL();
  PG_RETURN_TEXT_P(cstring_to_text(reason));
}

CACHEMATIC_FUNCTION(depend_on) {
  const std::string_view key = key_argument(fcinfo, 0);
  require_scope("cachematic.depend_on()");
  capture::depend_on(key);
  PG_RETURN_VOID();
}

CACHEMATIC_FUNCTION(invalidate) {
  prepare_to_notify("cachematic.invalidate()");
  capture::notice_key(key_argument(fcinfo, 0));
  PG_RETURN_VOID();
}

CACHEMATIC_FUNCTION(flush) {
  prepare_to_notify("cachematic.flush()");
  capture::notice_explicit_flush();
  PG_RETURN_VOID();
}

CACHEMATIC_FUNCTION(sync) {
  require_setup();
  require_argument(fcinfo, 0, "timeout");
  PG_RETURN_BOOL(capture::sync(protocol::now() + duration_argument(fcinfo, 0, "timeout")));
}

}  // namespace cachematic::api
