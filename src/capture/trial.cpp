#include "capture/trial.hpp"

extern "C" {
#include <access/xact.h>
#include <rewrite/rewriteHandler.h>
#include <tcop/tcopprot.h>
#include <utils/snapmgr.h>
}

namespace cachematic::capture {

namespace {

[[noreturn]] void reject_write() {
  ereport(ERROR, (errcode(ERRCODE_READ_ONLY_SQL_TRANSACTION),
                  errmsg("the query must be a SELECT that neither writes nor locks rows")));
  pg_unreachable();
}

}  // namespace

RawStmt* parse_query(const char* text, bool unwrap) {
  const List* statements = pg_parse_query(text);
  if (list_length(statements) != 1) {
    ereport(ERROR, (errcode(ERRCODE_SYNTAX_ERROR),
                    errmsg("the query must be one statement, not %d", list_length(statements))));
  }
  auto* raw = pg::nth<RawStmt>(statements, 0);
  if (unwrap && IsA(raw->stmt, PrepareStmt)) raw->stmt = pg::as<PrepareStmt>(raw->stmt)->query;
  if (unwrap && IsA(raw->stmt, DeclareCursorStmt)) raw->stmt = pg::as<DeclareCursorStmt>(raw->stmt)->query;
  if (!IsA(raw->stmt, SelectStmt)) reject_write();
  return raw;
}

void run_query(Query* query, const char* text, ParamListInfo parameters, DestReceiver* receiver, bool new_snapshot) {
  if (query->commandType != CMD_SELECT || query->hasModifyingCTE || query->hasForUpdate) reject_write();
  const List* queries = QueryRewrite(query);
  if (list_length(queries) != 1) reject_write();
  PlannedStmt* plan = pg_plan_query(pg::nth<Query>(queries, 0), text, 0, parameters);
  // From after the locks were taken, as a backend's is.
  PushCopiedSnapshot(new_snapshot ? GetTransactionSnapshot() : GetActiveSnapshot());
  QueryDesc* running =
      CreateQueryDesc(plan, text, GetActiveSnapshot(), InvalidSnapshot, receiver, parameters, nullptr, 0);
  ExecutorStart(running, 0);
  ExecutorRun(running, ForwardScanDirection, 0, true);
  ExecutorFinish(running);
  ExecutorEnd(running);
  FreeQueryDesc(running);
  PopActiveSnapshot();
}

void run_trial(void (*body)(void*), void (*inspect)(Scope&, void*), void* argument) {
  MemoryContext caller = CurrentMemoryContext;
  ResourceOwner owner = CurrentResourceOwner;
  BeginInternalSubTransaction(nullptr);
  MemoryContextSwitchTo(caller);
  PG_TRY();
  {
    XactReadOnly = true;
    const uint64 serial = begin_scope({}, {}, protocol::kNever / 2).serial;
    body(argument);
    if (!is_innermost(serial)) {
      ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("the query must not open or close a scope")));
    }
    finish_recording(*current_scope);
    inspect(*current_scope, argument);
    discard_scope();
    ReleaseCurrentSubTransaction();
  }
  PG_CATCH();
  {
    MemoryContextSwitchTo(caller);
    ErrorData* failure = CopyErrorData();
    FlushErrorState();
    RollbackAndReleaseCurrentSubTransaction();
    MemoryContextSwitchTo(caller);
    CurrentResourceOwner = owner;
    ReThrowError(failure);
  }
  PG_END_TRY();
  MemoryContextSwitchTo(caller);
  CurrentResourceOwner = owner;
}

}  // namespace cachematic::capture
