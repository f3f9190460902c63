#include "capture/executor_hooks.hpp"

#include "capture/annotation.hpp"
#include "capture/notices.hpp"
#include "capture/portals.hpp"
#include "capture/recording.hpp"

extern "C" {
#include <access/xact.h>
#include <parser/parsetree.h>
#include <utils/lsyscache.h>
}

namespace cachematic::capture {

namespace {

using protocol::Refusal;

ExecutorStart_hook_type next_start = nullptr;
ExecutorRun_hook_type next_run = nullptr;
ExecutorEnd_hook_type next_end = nullptr;

// The executions under way, outermost first. An error leaves some behind, which the rollback then removes.
struct Frame {
  QueryDesc* query;
  int level;
};
std::array<Frame, 256> frames;
std::size_t depth = 0;

std::span<Frame> running() {
  return {frames.data(), std::min(depth, frames.size())};
}

void unwind(int level) {
  // Those past the array's end are as deep as its last, or deeper.
  while (depth > 0 && running().back().level >= level) depth = running().size() - 1;
}

const char* first_table(const PlannedStmt* statement) {
  Index entry = 0;
  if (statement->resultRelations != NIL) entry = linitial_int(statement->resultRelations);
  if (entry == 0 && statement->rowMarks != NIL) entry = pg::nth<PlanRowMark>(statement->rowMarks, 0)->rti;
  const Oid table = entry != 0 ? rt_fetch(entry, statement->rtable)->relid
                               : (statement->relationOids != NIL ? linitial_oid(statement->relationOids) : InvalidOid);
  const char* name = OidIsValid(table) ? get_rel_name(table) : nullptr;
  return name != nullptr ? name : "?";
}

void refuse_if_it_writes(Scope& scope, const PlannedStmt* statement) {
  const bool writes = statement->commandType != CMD_SELECT || statement->hasModifyingCTE;
  if (!writes && statement->rowMarks == NIL) return;
  scope.refuse(Refusal::kWrote, psprintf("the scope %s table \"%s\"; do that outside the scope",
                                         writes ? "wrote to" : "locked rows of", first_table(statement)));
}

void flush_if_it_writes_a_catalog(const PlannedStmt* statement) {
  for (int i = 0; i < list_length(statement->resultRelations); i++)
    notice_if_catalog(rt_fetch(list_nth_int(statement->resultRelations, i), statement->rtable)->relid);
}

void start_in_scope(Scope& scope, QueryDesc* query) {
  if (Annotation::of(query->plannedstmt).trivial && !scope.in_checker) return;
  const uint16 use = scope.key.empty() ? 0 : scope.uses.add_call(query);
  refuse_if_it_writes(scope, query->plannedstmt);
  if (scope.refused()) return;
  uint32 enclosing = 0;
  for (const Frame& frame : running()) {
    const Recording* recording = find_recording(frame.query->estate);
    if (enclosing == 0 && recording != nullptr && recording->scope == &scope) enclosing = recording->number;
  }
  start_recording(scope, query, enclosing, use);
}

void start(QueryDesc* query, int flags) {
  evaluating_arguments(false);
  (next_start != nullptr ? next_start : standard_ExecutorStart)(query, flags);
  if (likely(current_scope == nullptr && query->plannedstmt->resultRelations == NIL)) return;
  if ((flags & EXEC_FLAG_EXPLAIN_ONLY) != 0) return;
  flush_if_it_writes_a_catalog(query->plannedstmt);
  if (Scope* scope = recording_scope()) start_in_scope(*scope, query);
}

// A stable value is computed once, but a function that fetches from a cursor can have its own role and settings.
void compare_contexts(Scope& scope, Recording& recording) {
  const uint64 context = context_digest();
  if (!recording.started) recording.context = context;
  scope.ran_volatile |= context != recording.context;
}

// Gives the recording, if this is its first run.
Recording* before_run(Scope& scope, QueryDesc* query, bool to_the_end, bool& once) {
  Recording* recording = find_recording(query->estate);
  if (recording != nullptr && recording->scope == &scope) {
    const bool only_run = to_the_end && !recording->started && recording->work.forward_only;
    if (recording->outline->stable && !only_run) compare_contexts(scope, *recording);
    // They would read out of our sight.
    pg::forgo_parallel_workers(query, once);
    return std::exchange(recording->started, true) ? nullptr : recording;
  }
  const bool over = recording != nullptr && recording->scope_serial == scope.serial && recording->finished;
  if (!over && !Annotation::of(query->plannedstmt).trivial) {
    scope.refuse(Refusal::kUnwatchable,
                 psprintf("the scope read from a cursor on \"%s\" that was opened outside it; open it inside",
                          first_table(query->plannedstmt)));
  }
  return nullptr;
}

// Whether to run its text again would show all that it gave its reader. A cursor may have been opened as another role.
bool stands_alone(const Recording& recording) {
  return recording.outline->naming_context == naming_context() && !left_a_cursor_open();
}

void run(CACHEMATIC_RUN_PARAMETERS) {
  Recording* fresh = nullptr;
  if (Scope* scope = recording_scope()) fresh = before_run(*scope, query, count == 0, once);
  const std::size_t place = depth++;
  if (place < frames.size()) frames[place] = {query, GetCurrentTransactionNestLevel()};
  (next_run != nullptr ? next_run : standard_ExecutorRun)(CACHEMATIC_RUN_ARGUMENTS);
  depth = place;

  if (likely(fresh == nullptr) || fresh->scope == nullptr || !fresh->work.forward_only) return;
  fresh->finished |= count == 0 && ScanDirectionIsForward(direction) && query->dest->mydest != DestSQLFunction;
  if (fresh->finished) harvest(*fresh, fresh->result.usable && stands_alone(*fresh));
}

void end(QueryDesc* query) {
  if (unlikely(current_scope != nullptr)) {
    Recording* recording = find_recording(query->estate);
    if (recording != nullptr && recording->scope != nullptr) harvest(*recording, false);
  }
  (next_end != nullptr ? next_end : standard_ExecutorEnd)(query);
}

}  // namespace

void install_executor_hooks() {
  next_start = std::exchange(ExecutorStart_hook, start);
  next_run = std::exchange(ExecutorRun_hook, run);
  next_end = std::exchange(ExecutorEnd_hook, end);
  RegisterXactCallback([](XactEvent event, void*) { depth = event == XACT_EVENT_ABORT ? 0 : depth; }, nullptr);
  RegisterSubXactCallback(
      [](SubXactEvent event, SubTransactionId, SubTransactionId, void*) {
        if (event == SUBXACT_EVENT_ABORT_SUB) unwind(GetCurrentTransactionNestLevel());
      },
      nullptr);
}

void adopt_running_statements(Scope& scope) {
  if (scope.refused()) return;
  if (depth > frames.size()) {
    scope.refuse(Refusal::kNoRoom, psprintf("the scope began more than %zu statements deep", frames.size()));
  }
  for (const Frame& frame : running()) {
    const PlannedStmt* statement = frame.query->plannedstmt;
    if (Annotation::of(statement).trivial) continue;
    // The function that opens the scope is volatile, so only a statement that does so itself answers for its functions.
    Mentions mentions = mentions_of(statement);
    if ((mentions.flags & Mentions::kOurs) == 0) mentions = {};
    if (statement->relationOids == NIL) {
      Reliance::of(mentions).apply(scope);
      continue;
    }
    refuse_if_it_writes(scope, statement);
    Reliance::of(statement, mentions).apply(scope);
    check_own_writes(scope, statement->relationOids);
    if (scope.refused()) return;
    scope.record.use_snapshot(frame.query->estate->es_snapshot);
    harvest_whole(scope, statement);
  }
}

// The outer scope falls with this one, which has all that they rely on but the reads still to come.
void hand_on_running_statements(const Scope& scope) {
  Scope* outer = scope.outer;
  if (outer == nullptr || outer->refused() || scope.refused()) return;
  if (depth > frames.size()) {
    outer->refuse(Refusal::kNoRoom, psprintf("an inner scope ended more than %zu statements deep", frames.size()));
  }
  for (const Frame& frame : running()) {
    const Recording* recording = find_recording(frame.query->estate);
    if (recording == nullptr || recording->scope_serial != scope.serial) continue;
    outer->record.use_snapshot(frame.query->estate->es_snapshot);
    harvest_whole(*outer, frame.query->plannedstmt);
  }
}

}  // namespace cachematic::capture
