#include "capture/utility_hook.hpp"

#include "capture/annotation.hpp"
#include "capture/attempt.hpp"
#include "capture/database_life.hpp"
#include "capture/ddl.hpp"
#include "capture/notices.hpp"
#include "capture/object_hook.hpp"
#include "capture/recording.hpp"

extern "C" {
#include <access/xact.h>
#include <catalog/namespace.h>
#include <commands/defrem.h>
#include <optimizer/optimizer.h>
#include <parser/parse_collate.h>
#include <parser/parse_expr.h>
#include <tcop/utility.h>
#include <utils/portal.h>
#include <utils/snapmgr.h>
}

namespace cachematic::capture {

namespace {

using pg::as;
using protocol::Refusal;

ProcessUtility_hook_type next_utility = nullptr;

bool is_transaction(Node* statement, TransactionStmtKind kind) {
  return IsA(statement, TransactionStmt) && as<TransactionStmt>(statement)->kind == kind;
}

// The arguments of CALL and EXECUTE are evaluated outside any plan, and with their SQL functions inlined.
void rely_on_arguments(Scope& scope, List* arguments) {
  Mentions mentions{};
  mentions.add(as<Node>(arguments));
  if (mentions.trivial()) return;
  // If this fails, the statement is about to, with its own error.
  attempt([&] { mentions.add(as<Node>(expression_planner(as<Expr>(arguments)))); });
  Reliance::of(mentions).apply(scope);
}

// For a statement that names objects where no plan shows them.
void rely_on_any_object(Scope& scope) {
  Mentions mentions{};
  mentions.flags = Mentions::kObjectNames;
  Reliance::of(mentions).apply(scope);
}

void check_explain(Scope& scope, const ExplainStmt* statement) {
  Node* explained = IsA(statement->query, Query) ? as<Query>(statement->query)->utilityStmt : nullptr;
  // With ANALYZE it runs CREATE TABLE AS, which then does not come through this hook.
  if (explained != nullptr && effect_of(explained) != Effect::kNone) {
    scope.refuse(Refusal::kWrote,
                 psprintf("the scope ran EXPLAIN of %s; do that outside the scope", CreateCommandName(explained)));
  }
  scope.need_ttl("read the server's own state, in EXPLAIN");
}

void check_execute(Scope& scope, const ExecuteStmt* statement, const char* text) {
  List* arguments = NIL;
  for (Node* raw : pg::Each<Node>(statement->params)) {
    if (IsA(raw, A_Const)) continue;
    attempt([&] {
      ParseState* state = make_parsestate(nullptr);
      state->p_sourcetext = text;
      Node* argument = transformExpr(state, as<Node>(copyObjectImpl(raw)), EXPR_KIND_EXECUTE_PARAMETER);
      assign_expr_collations(state, argument);
      arguments = lappend(arguments, argument);
    });
  }
  rely_on_arguments(scope, arguments);
  evaluating_arguments(true);
}

// A held cursor gives its rows from a store, with no executor.
void check_fetch(Scope& scope, const char* cursor) {
  Portal portal = GetPortalByName(cursor);
  if (portal == nullptr || portal->holdStore == nullptr) return;
  for (const char* declared : pg::Each<char>(scope.cursors)) {
    if (strcmp(declared, cursor) == 0) return;
  }
  scope.refuse(Refusal::kUnwatchable,
               psprintf("the scope read from cursor \"%s\", which was opened outside it; open it inside", cursor));
}

void check_language(Scope& scope, const DoStmt* block) {
  for (auto* option : pg::Each<DefElem>(block->args)) {
    if (strcmp(option->defname, "language") == 0 && strcmp(defGetString(option), "plpgsql") != 0) {
      scope.need_ttl("ran a DO block whose language hides what it reads");
    }
  }
}

void before_in_scope(Scope& scope, Node* statement, const char* text) {
  if (effect_of(statement) != Effect::kNone) {
    scope.refuse(Refusal::kWrote,
                 psprintf("the scope ran %s; do that outside the scope", CreateCommandName(statement)));
  } else if (IsA(statement, ExplainStmt)) {
    check_explain(scope, as<ExplainStmt>(statement));
  } else if (IsA(statement, FetchStmt)) {
    check_fetch(scope, as<FetchStmt>(statement)->portalname);
  } else if (IsA(statement, DoStmt)) {
    check_language(scope, as<DoStmt>(statement));
    rely_on_any_object(scope);
  } else if (IsA(statement, LockStmt)) {
    rely_on_any_object(scope);
  } else if (IsA(statement, ExecuteStmt)) {
    check_execute(scope, as<ExecuteStmt>(statement), text);
  } else if (IsA(statement, VariableSetStmt)) {
    // An open cursor's conditions may mean something else from its next row on.
    scope.ran_volatile |= scope.cursors != NIL;
  } else if (IsA(statement, CallStmt)) {
    Mentions mentions{};
    mentions.add(as<Node>(as<CallStmt>(statement)->funcexpr));
    Reliance::of(mentions).apply(scope);
    rely_on_arguments(scope, as<CallStmt>(statement)->funcexpr->args);
  }
}

void after_in_scope(Scope& scope, Node* statement) {
  if (IsA(statement, DeclareCursorStmt)) {
    MemoryContext caller = MemoryContextSwitchTo(scope.memory);
    scope.cursors = lappend(scope.cursors, pstrdup(as<DeclareCursorStmt>(statement)->portalname));
    MemoryContextSwitchTo(caller);
  }
  // COPY reads a table without the executor. It still holds its lock, so the name means the same table.
  if (IsA(statement, CopyStmt) && as<CopyStmt>(statement)->relation != nullptr) {
    const Oid table = RangeVarGetRelid(as<CopyStmt>(statement)->relation, NoLock, false);
    Reliance::of_table(table).apply(scope);
    check_own_writes(scope, lappend_oid(NIL, table));
    scope.record.use_snapshot(GetActiveSnapshot());
    if (!scope.refused()) add_whole_table(scope, table);
  }
}

void process(PlannedStmt* plan, const char* text, bool read_only_tree, ProcessUtilityContext context,
             ParamListInfo parameters, QueryEnvironment* environment, DestReceiver* receiver,
             QueryCompletion* completion) {
  const auto run = [&] {
    (next_utility != nullptr ? next_utility : standard_ProcessUtility)(plan, text, read_only_tree, context, parameters,
                                                                       environment, receiver, completion);
  };
  Node* statement = plan->utilityStmt;
  if (unlikely(current_scope != nullptr)) {
    if (is_transaction(statement, TRANS_STMT_ROLLBACK) || is_transaction(statement, TRANS_STMT_ROLLBACK_TO))
      expect_rollback();
    if (Scope* scope = recording_scope()) before_in_scope(*scope, statement, text);
  }

  const Effect effect = effect_of(statement);
  if (effect == Effect::kNone) {
    const bool commits_prepared = is_transaction(statement, TRANS_STMT_COMMIT_PREPARED);
    // Only these outlive the statement: one that commits can free its own tree.
    const bool discards = IsA(statement, DiscardStmt) && as<DiscardStmt>(statement)->target == DISCARD_ALL;
    const bool concerns_scope = IsA(statement, DeclareCursorStmt) || IsA(statement, CopyStmt);
    if (commits_prepared) before_commit_prepared();
    run();
    if (commits_prepared) after_commit_prepared();
    if (discards) abort_all_scopes();
    if (Scope* scope = concerns_scope ? recording_scope() : nullptr) after_in_scope(*scope, statement);
    return;
  }

  clear_the_way(statement);
  notice_statement(statement, false);
  const bool was_housekeeping = set_housekeeping(effect == Effect::kHousekeeping);
  const bool outermost = context == PROCESS_UTILITY_TOPLEVEL;
  if (outermost) repeat_notices(IsA(statement, AlterTableStmt) || IsA(statement, DropStmt));
  PG_TRY();
  { run(); }
  PG_FINALLY();
  {
    set_housekeeping(was_housekeeping);
    if (outermost) repeat_notices(false);
  }
  PG_END_TRY();
  notice_statement(statement, true);
}

}  // namespace

void install_utility_hook() {
  next_utility = std::exchange(ProcessUtility_hook, process);
}

}  // namespace cachematic::capture
