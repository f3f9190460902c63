#include "capture/mentions.hpp"

#include "pg/functions.hpp"
#include "pg/values.hpp"

extern "C" {
#include <access/transam.h>
#include <catalog/pg_type.h>
#include <utils/fmgroids.h>
}

namespace cachematic::capture {

namespace {

using pg::as;

void add_unique(pg::Array<Oid>& oids, Oid oid) {
  if (!oids.contains(oid)) oids.push(oid);
}

// Whether its value may come by way of an input function, which runs the checks of any domain in the type.
bool reads_input(Node* node) {
  constexpr std::array<Oid, 4> kPopulating{F_JSON_POPULATE_RECORD, F_JSON_POPULATE_RECORDSET, F_JSONB_POPULATE_RECORD,
                                           F_JSONB_POPULATE_RECORDSET};
  if (IsA(node, FuncExpr)) return std::ranges::find(kPopulating, as<FuncExpr>(node)->funcid) != kPopulating.end();
  return IsA(node, Param) || IsA(node, CoerceViaIO) || (IsA(node, Const) && !as<Const>(node)->constbyval);
}

void note_type(Node* node, Mentions& mentions) {
  bool written_out = false;
  switch (nodeTag(node)) {
    case T_Const:
    case T_CoerceViaIO:
    case T_RelabelType:
      written_out = true;
      [[fallthrough]];
    case T_Var:
    case T_Param:
    case T_FuncExpr:
    case T_OpExpr:
    case T_Aggref:
    case T_WindowFunc:
    case T_RowExpr:
    case T_ArrayExpr:
    case T_ArrayCoerceExpr:
    case T_ConvertRowtypeExpr:
    case T_CoerceToDomain:
    case T_FieldSelect:
      break;
    default:
      return;
  }
  const Oid type = exprType(node);
  if (names_an_object(type)) mentions.flags |= Mentions::kObjectNames;
  if (type >= FirstUnpinnedObjectId && reads_input(node)) mentions.flags |= Mentions::kDomainChecks;
  if (written_out || type >= FirstUnpinnedObjectId) add_unique(mentions.types, type);
}

// The columns that a query declares are converted to their types whether or not it uses them.
void note_columns(const List* types, Mentions& mentions) {
  for (int i = 0; i < list_length(types); i++) {
    if (list_nth_oid(types, i) < FirstUnpinnedObjectId) continue;
    add_unique(mentions.types, list_nth_oid(types, i));
    mentions.flags |= Mentions::kDomainChecks;
  }
}

uint32 flag_of(const SQLValueFunction* value) {
  if (value->op <= SVFOP_LOCALTIMESTAMP_N) return Mentions::kClock;
  if (value->op == SVFOP_CURRENT_SCHEMA) return Mentions::kObjectNames;
  if (value->op == SVFOP_SESSION_USER) return Mentions::kSession;
  return value->op != SVFOP_CURRENT_CATALOG ? uint32{Mentions::kRole} : 0;
}

uint32 flag_of(const FuncExpr* call) {
  if (call->funcid == F_SESSION_USER) return Mentions::kSession;
  if (call->funcid == F_CURRENT_SCHEMA || call->funcid == F_CURRENT_SCHEMAS) return Mentions::kObjectNames;
  if (call->funcid != F_CURRENT_SETTING_TEXT && call->funcid != F_CURRENT_SETTING_TEXT_BOOL) return 0;
  const auto* name = pg::nth<Const>(call->args, 0);
  const bool custom = IsA(name, Const) && !name->constisnull && !VARATT_IS_EXTENDED(name->constvalue) &&
                      pg::payload(name->constvalue).find('.') != std::string_view::npos;
  return custom ? Mentions::kCustomSetting : Mentions::kSession;
}

// What goes into a call of begin_scope() or the like, or decides whether it is made, is no part of the value.
bool manages_scopes(Node* target) {
  return pg::any_node(target, [](Node* at) {
    return IsA(at, FuncExpr) && as<FuncExpr>(at)->funcid >= FirstNormalObjectId &&
           pg::describe_function(as<FuncExpr>(at)->funcid).reach == pg::Reach::kOurs;
  });
}

bool only_manages_scopes(const List* targets) {
  for (Node* target : pg::Each<Node>(targets)) {
    if (!manages_scopes(target)) return false;
  }
  return targets != NIL;
}

bool visit_query(Query* query, Mentions* mentions);

bool visit(Node* node, Mentions* mentions) {
  if (node == nullptr) return false;
  mentions->digest = mentions->digest * 31 + nodeTag(node);
  switch (nodeTag(node)) {
    case T_Query:
      return visit_query(as<Query>(node), mentions);
    case T_Const: {
      const auto* constant = as<Const>(node);
      mentions->digest = pg::hash_stored(mentions->digest, constant->constvalue, constant->constisnull,
                                         {static_cast<int16>(constant->constlen), constant->constbyval});
      break;
    }
    case T_SQLValueFunction:
      mentions->flags |= flag_of(as<SQLValueFunction>(node));
      break;
    case T_TableSampleClause:
      mentions->flags |= Mentions::kSample;
      break;
    case T_FuncExpr:
      mentions->flags |= flag_of(as<FuncExpr>(node));
      break;
    case T_CoerceToDomain:
      mentions->flags |= Mentions::kDomainChecks;
      break;
    case T_RangeTblFunction:
      note_columns(as<RangeTblFunction>(node)->funccoltypes, *mentions);
      break;
    case T_TableFunc:
      note_columns(as<TableFunc>(node)->coltypes, *mentions);
      break;
    case T_TargetEntry:
      if (!manages_scopes(node)) break;
      mentions->flags |= Mentions::kOurs;
      return false;
    default:
      break;
  }
  note_type(node, *mentions);
  const bool by_name = IsA(node, Aggref) || IsA(node, WindowFunc) ||
                       (IsA(node, FuncExpr) && as<FuncExpr>(node)->funcformat == COERCE_EXPLICIT_CALL);
  check_functions_in_node(
      node,
      [](Oid function, void* oids) {
        add_unique(*static_cast<pg::Array<Oid>*>(oids), function);
        return false;
      },
      by_name ? &mentions->called : &mentions->operators);
  return pg::walk(node, visit, mentions);
}

bool visit_query(Query* query, Mentions* mentions) {
  if (only_manages_scopes(query->targetList)) return visit(as<Node>(query->targetList), mentions);
  if (query->sortClause != NIL || query->hasWindowFuncs) mentions->flags |= Mentions::kSorted;
  for (const auto* entry : pg::Each<RangeTblEntry>(query->rtable)) {
    mentions->digest = mentions->digest * 31 + entry->relid;
    if (entry->rtekind == RTE_RELATION) add_unique(mentions->relations, entry->relid);
  }
  return pg::walk(query, visit, mentions);
}

// The expressions of a plan node beyond its target list and filter.
std::array<void*, 3> other_expressions(Plan* plan) {
  switch (nodeTag(plan)) {
    case T_Result:
      return {as<Result>(plan)->resconstantqual};
    case T_NestLoop:
      return {as<Join>(plan)->joinqual};
    case T_HashJoin:
      return {as<Join>(plan)->joinqual, as<HashJoin>(plan)->hashclauses};
    case T_MergeJoin:
      return {as<Join>(plan)->joinqual, as<MergeJoin>(plan)->mergeclauses};
    case T_IndexScan:
      return {as<IndexScan>(plan)->indexqualorig, as<IndexScan>(plan)->indexorderbyorig};
    case T_IndexOnlyScan:
      return {as<IndexOnlyScan>(plan)->indexqual, as<IndexOnlyScan>(plan)->indexorderby};
    case T_BitmapHeapScan:
      return {as<BitmapHeapScan>(plan)->bitmapqualorig};
    case T_TidScan:
      return {as<TidScan>(plan)->tidquals};
    case T_TidRangeScan:
      return {as<TidRangeScan>(plan)->tidrangequals};
    case T_SampleScan:
      return {as<SampleScan>(plan)->tablesample};
    case T_FunctionScan:
      return {as<FunctionScan>(plan)->functions};
    case T_TableFuncScan:
      return {as<TableFuncScan>(plan)->tablefunc};
    case T_ValuesScan:
      return {as<ValuesScan>(plan)->values_lists};
    case T_CustomScan:
      return {as<CustomScan>(plan)->custom_exprs};
    case T_Limit:
      return {as<Limit>(plan)->limitOffset, as<Limit>(plan)->limitCount};
    case T_WindowAgg:
      return {as<WindowAgg>(plan)->startOffset, as<WindowAgg>(plan)->endOffset, as<WindowAgg>(plan)->runCondition};
    default:
      return {};
  }
}

void visit_plan(Plan* plan, Mentions& mentions) {
  if (plan == nullptr) return;
  check_stack_depth();
  mentions.add(as<Node>(plan->targetlist));
  mentions.add(as<Node>(plan->qual));
  for (void* expression : other_expressions(plan)) mentions.add(as<Node>(expression));
  pg::each_child(plan, [&](Plan* child) { visit_plan(child, mentions); });
}

}  // namespace

bool names_an_object(Oid type) {
  // Not regconfig or regdictionary, which most text searches mention: DDL on what they name flushes.
  constexpr std::array<Oid, 20> kTypes{REGPROCOID,      REGPROCARRAYOID,      REGPROCEDUREOID, REGPROCEDUREARRAYOID,
                                       REGOPEROID,      REGOPERARRAYOID,      REGOPERATOROID,  REGOPERATORARRAYOID,
                                       REGCLASSOID,     REGCLASSARRAYOID,     REGTYPEOID,      REGTYPEARRAYOID,
                                       REGROLEOID,      REGROLEARRAYOID,      REGNAMESPACEOID, REGNAMESPACEARRAYOID,
                                       REGCOLLATIONOID, REGCOLLATIONARRAYOID, ACLITEMOID,      ACLITEMARRAYOID};
  return std::ranges::find(kTypes, type) != kTypes.end();
}

void Mentions::add(Node* tree) {
  visit(tree, this);
}

void Mentions::add_plan(const PlannedStmt* statement) {
  if (only_manages_scopes(statement->planTree->targetlist)) return;
  // The digest stands for the query, whichever plan it got.
  const uint64 of_query = digest;
  visit_plan(statement->planTree, *this);
  for (Plan* subplan : pg::Each<Plan>(statement->subplans)) visit_plan(subplan, *this);
  digest = of_query;
}

bool Mentions::trivial() const {
  const auto ordinary = [](Oid oid) { return oid < FirstUnpinnedObjectId; };
  const auto ours = [](Oid function) { return pg::describe_function(function).reach == pg::Reach::kOurs; };
  return (flags & ~(kOurs | kSorted)) == 0 && relations.empty() && std::ranges::all_of(called, ours) &&
         std::ranges::all_of(types, ordinary) && std::ranges::all_of(operators, [&](Oid function) {
           return ordinary(function) && pg::describe_function(function).reach == pg::Reach::kWatched;
         });
}

}  // namespace cachematic::capture
