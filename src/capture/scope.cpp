#include "capture/scope.hpp"

#include "capture/annotation.hpp"
#include "capture/attempt.hpp"
#include "capture/executor_hooks.hpp"
#include "capture/link.hpp"
#include "capture/notices.hpp"
#include "capture/portals.hpp"
#include "capture/recording.hpp"
#include "capture/submit.hpp"
#include "pg/functions.hpp"
#include "pg/settings.hpp"

extern "C" {
#include <access/xact.h>
#include <access/xlog.h>
#include <storage/ipc.h>
#include <utils/inval.h>
#include <utils/snapmgr.h>
}

namespace cachematic::capture {

Scope* current_scope = nullptr;

namespace {

using protocol::Refusal;

uint64 serials = 0;
char* last_reason = nullptr;
bool rollback_expected = false;

void remember_reason(const char* reason) {
  if (last_reason != nullptr) pfree(last_reason);
  last_reason = nullptr;
  if (reason != nullptr) last_reason = MemoryContextStrdup(TopMemoryContext, reason);
}

// The scope is off the stack first, so that an error while closing it cannot leave it there.
Scope& pop() {
  Scope& scope = *current_scope;
  current_scope = scope.outer;
  forget_recordings(scope);
  return scope;
}

void close_refused(Scope& scope) {
  if (scope.outer != nullptr && !scope.outer->refused()) {
    MemoryContext caller = MemoryContextSwitchTo(scope.memory);
    const bool passed_on = scope.refusal == Refusal::kInnerRefused;
    scope.outer->refuse(Refusal::kInnerRefused,
                        passed_on ? scope.reason : psprintf("an inner scope was not admitted: %s", scope.reason));
    MemoryContextSwitchTo(caller);
  }
  if (!scope.judged && !scope.key.empty()) report_refusal(scope);
  MemoryContextDelete(scope.memory);
}

void abandon(const char* how) {
  Scope& scope = pop();
  scope.refuse(Refusal::kAbandoned, how);
  close_refused(scope);
}

void roll_back(int level) {
  if (current_scope == nullptr) return;
  if (!rollback_expected && !attempting()) {
    for (Scope* scope = current_scope; scope != nullptr; scope = scope->outer) scope->statement_failed();
  }
  while (current_scope != nullptr && current_scope->opened_at_level >= level) abandon("a rollback closed it");
}

void hand_to_level(int level) {
  for (Scope* scope = current_scope; scope != nullptr; scope = scope->outer) {
    scope->opened_at_level = std::min(scope->opened_at_level, level);
  }
}

void on_transaction(XactEvent event, void* /*argument*/) {
  if (event == XACT_EVENT_ABORT) roll_back(1);
  // Behind a pooler, the session's next transaction is another client's.
  if ((event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE) && pg::settings.require_transaction) {
    while (current_scope != nullptr && current_scope->opened_at_level > 0) abandon("its transaction ended");
  }
  if (event == XACT_EVENT_COMMIT || event == XACT_EVENT_PREPARE) hand_to_level(0);
  rollback_expected = false;
}

void on_subtransaction(SubXactEvent event, SubTransactionId /*id*/, SubTransactionId /*parent*/, void* /*argument*/) {
  if (event == SUBXACT_EVENT_ABORT_SUB) roll_back(GetCurrentTransactionNestLevel());
  if (event == SUBXACT_EVENT_COMMIT_SUB) hand_to_level(GetCurrentTransactionNestLevel() - 1);
  // ROLLBACK TO may undo several levels, and then starts the savepoint again.
  if (event == SUBXACT_EVENT_START_SUB) rollback_expected = false;
}

// A session that never opens a scope pays for none of this.
void prepare_session() {
  static bool prepared = false;
  if (prepared) return;
  RegisterXactCallback(on_transaction, nullptr);
  RegisterSubXactCallback(on_subtransaction, nullptr);
  before_shmem_exit([](int, Datum) { abort_all_scopes(); }, 0);
  prepared = true;
  start_annotating();
}

// The order is the argument. What `settled` counts is visible to the snapshot; and a DDL transaction that the snapshot
// sees, and that is no longer committing, has sent the invalidation messages that are then accepted.
void take_bearings(Scope& scope) {
  request_invalidator();
  // One that is still starting will never decode the commits of this moment, so it cannot vouch for the scope.
  if (const Link link = connect(); pg::admits_scopes(link.state())) {
    scope.channel = link.handle;
    scope.confirmed = link.channel->confirmed;
    scope.settled = link.channel->settled;
    scope.recheck = link.database->recheck != pg::kRecheckOff;
  }
  scope.record.open(scope.memory, GetLatestSnapshot());
  if (pg::shared->committing > 0) {
    for (const pg::Backend& backend : pg::shared->backends) {
      const TransactionId xid = backend.committing;
      if (xid == kSomePrepared) scope.beside_prepared = true;
      if (TransactionIdIsNormal(xid)) scope.record.hide(xid);
    }
  }
  AcceptInvalidationMessages();
  pg::repeat_unlocked_invalidations();
  expire_marked_plans();
}

}  // namespace

void Scope::refuse(Refusal why, const char* text) {
  if (refused()) return;
  reason = MemoryContextStrdup(memory, text);
  refusal = why;
}

void Scope::statement_failed() {
  refuse(Refusal::kFailed, "a statement failed in the scope; compute the value again in a new scope");
}

void Scope::need_ttl(const char* what) {
  if (ttl_reason != nullptr || refused()) return;
  ttl_reason =
      MemoryContextStrdup(memory, psprintf("the scope %s, which no commit announces; give begin_scope a ttl", what));
  if (expires == protocol::kNever) refuse(Refusal::kNeedsTtl, ttl_reason);
}

Scope& begin_scope(std::string_view key, std::string_view name, protocol::Instant ttl) {
  const int depth = current_scope == nullptr ? 1 : current_scope->depth + 1;
  if (depth > kMaxScopeDepth) {
    ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("scopes nest at most %d deep", kMaxScopeDepth),
                    errhint("Close each scope with cachematic.end_scope() or cachematic.abort_scope().")));
  }
  PreventCommandIfParallelMode("cachematic.begin_scope()");
  prepare_session();

  // Until it is on the stack, an error frees it with the transaction.
  MemoryContext memory = AllocSetContextCreate(CurTransactionContext, "cachematic scope", ALLOCSET_DEFAULT_SIZES);
  Scope& scope = *static_cast<Scope*>(MemoryContextAllocZero(memory, sizeof(Scope)));
  scope.outer = current_scope;
  scope.memory = memory;
  scope.serial = ++serials;
  scope.depth = depth;
  scope.opened_at_level = GetCurrentTransactionNestLevel();
  scope.key = pg::copy(memory, key);
  scope.name = pg::copy(memory, name);
  scope.began = protocol::now();
  scope.expires = ttl == protocol::kNever ? ttl : scope.began + ttl;
  if (RecoveryInProgress()) {
    scope.refuse(Refusal::kStandby, "the scope ran on a standby; run it on the primary");
  } else {
    take_bearings(scope);
  }
  scope.uses.open(memory);
  if (!key.empty() && transaction_ran_ddl()) {
    scope.refuse(Refusal::kOwnWrites, "the scope could see its own transaction's uncommitted DDL; commit first");
  }
  if (!key.empty()) watch_stored_rows(scope);
  MemoryContextSetParent(memory, TopMemoryContext);
  current_scope = &scope;
  if (!key.empty()) adopt_running_statements(scope);
  return scope;
}

void finish_recording(Scope& scope) {
  if (!scope.refused()) harvest_recordings(scope);
}

bool end_scope() {
  // An error here, such as a cancel, leaves the scope open and marks it failed.
  check_stored_rows(*current_scope);
  finish_recording(*current_scope);
  hand_on_running_statements(*current_scope);
  Scope& scope = pop();
  protocol::Ticket admitted_at = 0;
  PG_TRY();
  { admitted_at = submit(scope); }
  PG_CATCH();
  {
    scope.refuse(Refusal::kFailed, "end_scope() was interrupted");
    close_refused(scope);
    PG_RE_THROW();
  }
  PG_END_TRY();

  remember_reason(scope.reason);
  if (scope.refused()) {
    close_refused(scope);
    return false;
  }
  if (Scope* outer = recording_scope()) outer->record.add_inner(scope.key, admitted_at);
  MemoryContextDelete(scope.memory);
  return true;
}

void abort_scope() {
  abandon("abort_scope() closed it");
}

void discard_scope() {
  MemoryContextDelete(pop().memory);
}

void abort_all_scopes() {
  while (current_scope != nullptr) abort_scope();
}

void depend_on(std::string_view key) {
  if (Scope* scope = recording_scope()) scope->record.add_inner(key, scope->confirmed);
}

const char* last_refusal() {
  return last_reason;
}

void expect_rollback() {
  // A rollback closes cursors without a call of ExecutorEnd.
  for (Scope* scope = current_scope; scope != nullptr; scope = scope->outer) finish_recording(*scope);
  rollback_expected = true;
}

}  // namespace cachematic::capture
