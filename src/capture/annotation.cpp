#include "capture/annotation.hpp"

#include "capture/reliance.hpp"
#include "pg/functions.hpp"

extern "C" {
#include <access/transam.h>
#include <optimizer/planner.h>
#include <tcop/tcopprot.h>
#include <utils/inval.h>
#include <utils/plancache.h>
#include <utils/syscache.h>
}

namespace cachematic::capture {

namespace {

// Notes ride in the plan's list of invalidation items, which is copied with it, under numbers that no cache has.
enum Note : int {
  kHead = -101,
  kPlanHigh = -102,
  kPlanLow = -103,
  kDigest = -104,
  kCalled = -105,
  kOperator = -106,
  kType = -107,
  kRelation = -108
};
constexpr uint32 kTrivial = 1U << 31U;

planner_hook_type next_planner = nullptr;
bool active = false;
bool in_arguments = false;
bool marked_plans = false;
uint64 plans = 0;
uint64 interpreted_runs = 0;

void add_note(List*& notes, int note, uint32 value) {
  PlanInvalItem* item = makeNode(PlanInvalItem);
  item->cacheId = note;
  item->hashValue = value;
  notes = lappend(notes, item);
}

void annotate(PlannedStmt* statement, const Mentions& mentions, bool trivial, bool reusable) {
  List* notes = NIL;
  const uint64 plan = reusable ? ++plans : 0;
  add_note(notes, kHead, mentions.flags | (trivial ? kTrivial : 0));
  add_note(notes, kPlanHigh, plan >> 32U);
  add_note(notes, kPlanLow, plan);
  add_note(notes, kDigest, protocol::hash(mentions.digest, 0));
  for (const Oid oid : mentions.called) add_note(notes, kCalled, oid);
  for (const Oid oid : mentions.operators) add_note(notes, kOperator, oid);
  for (const Oid oid : mentions.types) add_note(notes, kType, oid);
  // An unused subquery leaves no trace in the plan, yet the query fails without its tables.
  for (const Oid oid : mentions.relations) {
    if (!list_member_oid(statement->relationOids, oid)) add_note(notes, kRelation, oid);
  }
  statement->invalItems = list_concat(notes, statement->invalItems);
}

// A trigger's transition table is not among the plan's relations.
bool reads_a_table(const PlannedStmt* statement) {
  for (const auto* entry : pg::Each<RangeTblEntry>(statement->rtable)) {
    if (entry->rtekind == RTE_NAMEDTUPLESTORE) return true;
  }
  return statement->relationOids != NIL;
}

PlannedStmt* plan_as_usual(Query* query, const char* text, int options, ParamListInfo parameters) {
  return (next_planner != nullptr ? next_planner : standard_planner)(query, text, options, parameters);
}

PlannedStmt* plan(Query* query, const char* text, int options, ParamListInfo parameters) {
  if (likely(!active)) return plan_as_usual(query, text, options, parameters);
  in_arguments = false;
  // A plan for given parameter values runs once, and at once.
  const bool reusable = parameters == nullptr || parameters->numParams == 0;
  if (query->commandType != CMD_SELECT || (!reusable && current_scope == nullptr)) {
    return plan_as_usual(query, text, options, parameters);
  }

  Mentions mentions{};
  mentions.add(pg::as<Node>(query));
  const bool expression = query->rtable == NIL && !query->hasSubLinks && query->cteList == NIL;
  const uint64 runs_before = interpreted_runs;
  PlannedStmt* statement = plan_as_usual(query, text, options, parameters);
  const bool trivial = !reads_a_table(statement) && mentions.trivial();
  annotate(statement, mentions, trivial, reusable);

  // Two things show only while a plan is made: what an immutable function read as it was folded into a constant, and
  // a PL/pgSQL expression, which is then evaluated without the executor. Each scope makes such plans again.
  if (reusable && (interpreted_runs != runs_before || (expression && !trivial))) {
    add_note(statement->invalItems, PROCOID, pg::kReplanMark);
    marked_plans = true;
  }
  if (Scope* scope = recording_scope(); scope != nullptr && expression && !trivial) {
    Reliance::of(statement, mentions_of(statement)).apply(*scope);
  }
  return statement;
}

}  // namespace

Annotation Annotation::of(const PlannedStmt* statement) {
  Annotation annotation{};
  for (const auto* item : pg::Each<PlanInvalItem>(statement->invalItems)) {
    if (item->cacheId == kHead) annotation = {true, (item->hashValue & kTrivial) != 0, 0};
    if (item->cacheId == kPlanHigh) annotation.plan = uint64{item->hashValue} << 32U;
    if (item->cacheId == kPlanLow) {
      annotation.plan |= item->hashValue;
      break;
    }
  }
  return annotation;
}

Mentions mentions_of(const PlannedStmt* statement) {
  Mentions mentions{};
  bool annotated = false;
  bool may_have_inlined = false;
  for (const auto* item : pg::Each<PlanInvalItem>(statement->invalItems)) {
    annotated |= item->cacheId == kHead;
    may_have_inlined |= item->cacheId == PROCOID && item->hashValue != pg::kReplanMark;
    if (item->cacheId == kHead) mentions.flags = item->hashValue & ~kTrivial;
    if (item->cacheId == kDigest) mentions.digest = item->hashValue;
    if (item->cacheId == kCalled) mentions.called.push(item->hashValue);
    if (item->cacheId == kOperator) mentions.operators.push(item->hashValue);
    if (item->cacheId == kType) mentions.types.push(item->hashValue);
    if (item->cacheId == kRelation) mentions.relations.push(item->hashValue);
  }
  if (!annotated || may_have_inlined) {
    mentions.add_plan(statement);
    mentions.flags |= Mentions::kSorted;
  }
  return mentions;
}

void install_planner_hook() {
  next_planner = planner_hook;
  planner_hook = plan;
}

void start_annotating() {
  active = true;
  ResetPlanCache();
}

void evaluating_arguments(bool now) {
  in_arguments = now;
}

void expire_marked_plans() {
  if (!marked_plans) return;
  marked_plans = false;
  CallSyscacheCallbacks(PROCOID, pg::kReplanMark);
}

void note_function_run(Oid function) {
  if (!active) return;
  // Drivers read large objects by the protocol's function call, which has no statement.
  const bool bare_call = debug_query_string == nullptr && MyBackendType == B_BACKEND;
  if (function < FirstUnpinnedObjectId && !in_arguments && !bare_call) return;
  const pg::Function described = pg::describe_function(function);
  if (described.immutable && !described.compiled) interpreted_runs++;
  // This sees what no query shows: an aggregate's support functions, a domain's checks, the arguments of EXECUTE.
  if (Scope* scope = recording_scope()) Reliance::of_function(function).apply(*scope);
}

}  // namespace cachematic::capture
