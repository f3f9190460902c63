// Finds where a join's keys or a limit's last row can narrow the scans below. docs/architecture.md has the argument.
#include "capture/outline.hpp"

extern "C" {
#include <access/genam.h>
#include <access/stratnum.h>
#include <catalog/pg_am.h>
#include <catalog/pg_type.h>
#include <parser/parsetree.h>
#include <utils/fmgroids.h>
#include <utils/lsyscache.h>
#include <utils/rel.h>
}

namespace cachematic::capture {

namespace {

using pg::as;

constexpr std::size_t kMaxJoinKeys = 4;
constexpr std::size_t kMaxFilterBytes = std::size_t{32} << 10U;
constexpr std::size_t kFilterNodeBytes = 32;

// A test on a node's output, on its way down.
struct Filter {
  Node* expression;  // over OUTER_VAR, that output
  Oid equality;      // values that this calls equal pass or fail together
  Oid collation;
};

struct Landing {
  int scan;
  Node* expression;  // in the template's terms
};

bool only_vars_of(Node* expression, int relation) {
  return pg::has_vars(expression) &&
         !pg::any_node(expression, [&](Node* at) { return IsA(at, Var) && as<Var>(at)->varno != relation; });
}

Node* over_outer(Node* expression) {
  return pg::rewrite(expression, [](Node* node) -> Node* {
    if (IsA(node, Const)) return as<Node>(copyObjectImpl(node));
    if (!IsA(node, Var)) return nullptr;
    Var* var = as<Var>(copyObjectImpl(node));
    var->varno = OUTER_VAR;
    return as<Node>(var);
  });
}

// From the node's output to its input.
Node* through_targets(const Plan* plan, Node* expression) {
  return pg::rewrite(expression, [&](Node* node) -> Node* {
    return IsA(node, Var) ? as<Node>(pg::nth<TargetEntry>(plan->targetlist, as<Var>(node)->varattno - 1)->expr)
                          : nullptr;
  });
}

// A node computes each of its columns once, but a filter repeats that for each mention, and so can double at each node.
bool too_large(Node* expression) {
  std::size_t bytes = 0;
  return pg::any_node(expression, [&](Node* at) {
    bytes += kFilterNodeBytes;
    if (const auto* value = as<Const>(at); IsA(at, Const) && !value->constisnull)
      bytes += datumGetSize(value->constvalue, value->constbyval, value->constlen);
    return bytes > kMaxFilterBytes;
  });
}

// Whether the filter keeps or removes whole groups.
bool respects_groups(const Filter& filter, Node* input, int count, const AttrNumber* columns, const Oid* equalities,
                     const Oid* collations) {
  for (int i = 0; i < count; i++) {
    if (columns[i] == pg::bare_column(input) && collations[i] == filter.collation &&
        equality_ops_are_compatible(filter.equality, equalities[i])) {
      return true;
    }
  }
  return false;
}

// The child in whose rows the filter can be applied instead, if any.
Plan* passes_to(Plan* plan, const Filter& filter, Node* input) {
  const bool outer = only_vars_of(input, OUTER_VAR);
  switch (nodeTag(plan)) {
    case T_Sort:
    case T_IncrementalSort:
    case T_Hash:
    case T_Material:
    case T_Memoize:
    case T_Gather:
    case T_GatherMerge:
    case T_Result:
      return outer ? plan->lefttree : nullptr;
    case T_SubqueryScan:
      return as<SubqueryScan>(plan)->subplan;
    case T_NestLoop:
    case T_HashJoin:
    case T_MergeJoin: {
      // Not into a side that the join fills with nulls: to lose a row there adds one to the output.
      const JoinType type = as<Join>(plan)->jointype;
      if (outer) return type == JOIN_RIGHT || type == JOIN_FULL ? nullptr : plan->lefttree;
      return only_vars_of(input, INNER_VAR) && (type == JOIN_INNER || type == JOIN_RIGHT) ? plan->righttree : nullptr;
    }
    case T_Agg: {
      const Agg* agg = as<Agg>(plan);
      return agg->groupingSets == NIL &&
                     respects_groups(filter, input, agg->numCols, agg->grpColIdx, agg->grpOperators, agg->grpCollations)
                 ? plan->lefttree
                 : nullptr;
    }
    case T_Group: {
      const Group* group = as<Group>(plan);
      return respects_groups(filter, input, group->numCols, group->grpColIdx, group->grpOperators, group->grpCollations)
                 ? plan->lefttree
                 : nullptr;
    }
    case T_Unique: {
      const Unique* unique = as<Unique>(plan);
      return respects_groups(filter, input, unique->numCols, unique->uniqColIdx, unique->uniqOperators,
                             unique->uniqCollations)
                 ? plan->lefttree
                 : nullptr;
    }
    default:
      return nullptr;
  }
}

// Collects the scans in which the filter can be applied instead.
void follow(const Outline& outline, Plan* plan, const Filter& filter, pg::Array<Landing>& landings) {
  check_stack_depth();
  Node* input = through_targets(plan, filter.expression);
  if (too_large(input) || !pg::has_vars(input)) return;
  const auto node = static_cast<std::size_t>(plan->plan_node_id);
  if (const int scan = node < outline.scan_at.size() ? outline.scan_at[node] - 1 : -1; scan >= 0) {
    Node* expression = outline.scans[scan]->in_table_terms(input);
    if (evaluable(expression)) landings.push({scan, expression});
    return;
  }
  if (!evaluable(input)) return;
  const Filter below{over_outer(input), filter.equality, filter.collation};
  if (IsA(plan, Append) || IsA(plan, MergeAppend)) {
    pg::each_child(plan, [&](Plan* child) { follow(outline, child, below, landings); });
  } else if (Plan* child = passes_to(plan, filter, input)) {
    follow(outline, child, below, landings);
  }
}

// Whether the join's output is the same without the rows of this side that match nothing.
bool discards_unmatched(JoinType type, int side) {
  if (type == JOIN_INNER || type == JOIN_SEMI) return true;
  return side == 0 ? type == JOIN_RIGHT : type == JOIN_LEFT || type == JOIN_ANTI;
}

// Below a node that reads all of its input, the keys are complete even if the join stops early.
Plan* where_keys_are_complete(Plan* side) {
  while (IsA(side, Hash) || IsA(side, Sort) || IsA(side, Material)) side = side->lefttree;
  return side;
}

// A side that produces keys from below its sort must be watched in full: past the sort's last row, a new row on each
// side could match the other's, and neither would be seen.
void watch_in_full(Outline& outline, const Plan* side, const Plan* producer) {
  for (; side != producer; side = side->lefttree) {
    for (SortOutline& sort : outline.sorts) {
      if (sort.node == side->plan_node_id) sort.targets.clear();
    }
  }
}

void add_join_key(Outline& outline, JoinOutline& narrowing, Join* join, OpExpr* clause, bool first_hashed) {
  if (!IsA(clause, OpExpr) || list_length(clause->args) != 2) return;
  const int outer = only_vars_of(pg::nth<Node>(clause->args, 0), OUTER_VAR) ? 0 : 1;
  const std::array operands{pg::nth<Node>(clause->args, outer), pg::nth<Node>(clause->args, 1 - outer)};
  if (!only_vars_of(operands[0], OUTER_VAR) || !only_vars_of(operands[1], INNER_VAR)) return;
  const auto hashers = hashers_of(clause->opno, exprType(pg::nth<Node>(clause->args, 0)),
                                  exprType(pg::nth<Node>(clause->args, 1)), clause->inputcollid);
  if (!hashers) return;

  const std::array children{join->plan.lefttree, join->plan.righttree};
  for (const int producer : {0, 1}) {
    const int consumer = 1 - producer;
    // An inner side with parameters gives other rows for each outer row.
    if (producer == 1 && IsA(join, NestLoop) && as<NestLoop>(join)->nestParams != NIL) continue;
    if (!discards_unmatched(join->jointype, consumer) || narrowing.sides[producer].keys.size() == kMaxJoinKeys)
      continue;
    // To compute a key could raise an error, so we compute only one that the join computes for every row.
    if (pg::bare_column(operands[producer]) == 0 && !(first_hashed && evaluable(operands[producer]))) continue;

    pg::Array<Landing> landings;
    follow(outline, children[consumer], {over_outer(operands[consumer]), clause->opno, clause->inputcollid}, landings);
    if (landings.empty()) continue;
    JoinKey& key =
        narrowing.sides[producer].keys.push({over_outer(operands[producer]), (*hashers)[producer ^ outer], {}});
    const Hasher hasher = (*hashers)[consumer ^ outer];
    for (const Landing& landing : landings) {
      ScanOutline& scan = *outline.scans[landing.scan];
      const int argument = scan.add_key_test(landing.expression, hasher);
      key.targets.push({landing.scan, argument, 0});
      if (const AttrNumber column = pg::bare_column(landing.expression))
        scan.filters.push({column, argument, hasher, InvalidOid, false});
    }
  }
}

// A key that is never null, for where a null matches a null.
Node* hash_or_zero(Node* expression, Hasher hasher) {
  CoalesceExpr* key = makeNode(CoalesceExpr);
  key->coalescetype = INT4OID;
  key->args = pg::list_of({pg::make_hash_call(hasher.function, expression, hasher.collation),
                           makeConst(INT4OID, -1, InvalidOid, sizeof(int32), Int32GetDatum(0), false, true)});
  return as<Node>(key);
}

SortGroupClause* make_order(Oid order, bool nulls_first) {
  SortGroupClause* clause = makeNode(SortGroupClause);
  clause->sortop = order;
  clause->nulls_first = nulls_first;
  return clause;
}

// Whether one run of the sort is one run of a single scan.
bool directly_on_scan(const Outline& outline, Plan* plan) {
  const auto node = static_cast<std::size_t>(plan->lefttree->plan_node_id);
  return IsA(plan, Sort) && node < outline.scan_at.size() && outline.scan_at[node] != 0;
}

}  // namespace

void outline_join(Outline& outline, Join* join, bool reruns) {
  // A nested loop goes on to its outer side's end whatever the inner side holds. The other joins do not.
  const bool loop = IsA(join, NestLoop);
  Plan* outer = loop ? join->plan.lefttree : where_keys_are_complete(join->plan.lefttree);
  Plan* inner = where_keys_are_complete(join->plan.righttree);
  JoinOutline narrowing{
      join->plan.plan_node_id, reruns, {{{outer->plan_node_id, loop, {}}, {inner->plan_node_id, false, {}}}}};

  List* clauses = IsA(join, HashJoin)    ? as<HashJoin>(join)->hashclauses
                  : IsA(join, MergeJoin) ? as<MergeJoin>(join)->mergeclauses
                                         : NIL;
  bool first_hashed = IsA(join, HashJoin) && outer == join->plan.lefttree && inner == join->plan.righttree->lefttree;
  for (OpExpr* clause : pg::Each<OpExpr>(list_concat_copy(clauses, join->joinqual))) {
    add_join_key(outline, narrowing, join, clause, first_hashed);
    first_hashed = false;
  }
  if (narrowing.sides[0].keys.empty() && narrowing.sides[1].keys.empty()) return;
  outline.joins.push(narrowing);
  if (!narrowing.sides[0].keys.empty()) watch_in_full(outline, join->plan.lefttree, outer);
}

// INTERSECT and EXCEPT discard the rows of their second input that equal none of the first, as a join does.
void outline_set_operation(Outline& outline, SetOp* operation) {
  Plan* input = where_keys_are_complete(operation->plan.lefttree);
  if (!IsA(input, Append) || list_length(as<Append>(input)->appendplans) != 2) return;
  Plan* first = pg::nth<Plan>(as<Append>(input)->appendplans, 0);
  Plan* second = pg::nth<Plan>(as<Append>(input)->appendplans, 1);
  JoinOutline narrowing{
      operation->plan.plan_node_id, false, {{{second->plan_node_id, false, {}}, {first->plan_node_id, false, {}}}}};
  pg::Array<JoinKey>& keys = narrowing.sides[1].keys;
  constexpr Hasher kOfHashes{F_HASHINT4, InvalidOid};

  for (int i = 0; i < operation->numCols && keys.size() < kMaxJoinKeys; i++) {
    Node* column =
        as<Node>(makeVarFromTargetEntry(OUTER_VAR, get_tle_by_resno(first->targetlist, operation->dupColIdx[i])));
    const Filter filter{column, operation->dupOperators[i], operation->dupCollations[i]};
    const auto hashers = hashers_of(filter.equality, exprType(column), exprType(column), filter.collation);
    pg::Array<Landing> landings;
    if (hashers) follow(outline, second, filter, landings);
    if (landings.empty()) continue;
    JoinKey& key = keys.push({hash_or_zero(column, (*hashers)[0]), kOfHashes, {}});
    for (const Landing& landing : landings) {
      Node* tested = hash_or_zero(landing.expression, (*hashers)[1]);
      key.targets.push({landing.scan, outline.scans[landing.scan]->add_key_test(tested, kOfHashes), 0});
    }
  }
  if (!keys.empty()) outline.joins.push(narrowing);
}

void outline_sort(Outline& outline, Sort* sort, bool reruns) {
  if (reruns && !directly_on_scan(outline, &sort->plan)) return;
  pg::Array<pg::Array<Landing>> by_key;
  List* orders = NIL;
  SortOutline narrowing{sort->plan.plan_node_id, reruns, {}, {}};
  for (int i = 0; i < sort->numCols && evaluable_order(sort->sortOperators[i]); i++) {
    TargetEntry* target = get_tle_by_resno(sort->plan.targetlist, sort->sortColIdx[i]);
    const Filter filter{as<Node>(makeVarFromTargetEntry(OUTER_VAR, target)),
                        get_equality_op_for_ordering_op(sort->sortOperators[i], nullptr), sort->collations[i]};
    follow(outline, &sort->plan, filter, by_key.push({}));
    orders = lappend(orders, make_order(sort->sortOperators[i], sort->nullsFirst[i]));
    narrowing.columns.push(sort->sortColIdx[i]);
  }
  if (by_key.empty()) return;

  // Each scan is bounded by as many leading keys as come from it.
  for (const Landing& first : by_key[0]) {
    List* expressions = NIL;
    for (const pg::Array<Landing>& landings : by_key) {
      const Landing* landing = std::ranges::find(landings, first.scan, &Landing::scan);
      if (landing == landings.end()) break;
      expressions = lappend(expressions, landing->expression);
    }
    ScanOutline& scan = *outline.scans[first.scan];
    const int argument = scan.add_bound(expressions, orders, sort->collations);
    narrowing.targets.push({first.scan, argument, list_length(expressions)});
    if (const AttrNumber column = pg::bare_column(first.expression)) {
      scan.filters.push(
          {column, argument, {InvalidOid, sort->collations[0]}, sort->sortOperators[0], sort->nullsFirst[0]});
    }
  }
  if (!narrowing.targets.empty()) outline.sorts.push(narrowing);
}

void outline_index_order(ScanOutline& outline, Scan* scan) {
  const bool index_only = IsA(scan, IndexOnlyScan);
  if (!index_only && !IsA(scan, IndexScan)) return;
  const auto parts = [](const auto* plan) {
    return std::tuple(plan->indexid, plan->indexqual, plan->indexorderby, plan->indexorderdir);
  };
  const auto [oid, conditions, distance, direction] =
      index_only ? parts(as<IndexOnlyScan>(scan)) : parts(as<IndexScan>(scan));
  Relation index = index_open(oid, AccessShareLock);
  bool ordered = index->rd_rel->relam == BTREE_AM_OID && distance == NIL;

  Bitmapset* fixed = nullptr;  // the index columns that have one value
  for (Node* condition : pg::Each<Node>(ordered ? conditions : NIL)) {
    // A list on a later column makes several passes, each in order by itself.
    if (IsA(condition, ScalarArrayOpExpr))
      ordered &= pg::bare_column(pg::nth<Node>(as<ScalarArrayOpExpr>(condition)->args, 0)) == 1;
    if (!IsA(condition, OpExpr)) continue;
    const AttrNumber column = pg::bare_column(pg::nth<Node>(as<OpExpr>(condition)->args, 0));
    if (column > 0 && get_op_opfamily_strategy(as<OpExpr>(condition)->opno, index->rd_opfamily[column - 1]) ==
                          BTEqualStrategyNumber) {
      fixed = bms_add_member(fixed, column - 1);
    }
  }

  List* expressions = NIL;
  List* orders = NIL;
  pg::Array<Oid> collations;
  const bool backward = ScanDirectionIsBackward(direction);
  for (int i = 0; ordered && i < index->rd_index->indnkeyatts; i++) {
    if (bms_is_member(i, fixed)) continue;
    // Of the table's row we have the columns; and a column that the query does not use is left unwatched.
    const AttrNumber column = index->rd_index->indkey.values[i];
    if (!list_member_int(outline.read.form.outputs, column)) break;
    Oid type = InvalidOid;
    int32 modifier = -1;
    Oid collation = InvalidOid;
    get_atttypetypmodcoll(outline.read.form.table, column, &type, &modifier, &collation);
    Node* expression = as<Node>(makeVar(1, column, type, modifier, collation, 0));
    const bool descending = ((index->rd_indoption[i] & INDOPTION_DESC) != 0) != backward;
    const Oid order = get_opfamily_member(index->rd_opfamily[i], index->rd_opcintype[i], index->rd_opcintype[i],
                                          descending ? BTGreaterStrategyNumber : BTLessStrategyNumber);
    if (!evaluable(expression) || !evaluable_order(order) || type == NAMEOID) break;
    expressions = lappend(expressions, expression);
    orders = lappend(orders, make_order(order, ((index->rd_indoption[i] & INDOPTION_NULLS_FIRST) != 0) != backward));
    collations.push(index->rd_indcollation[i]);
    outline.order_columns.push(index_only ? static_cast<AttrNumber>(i + 1) : column);
  }
  if (expressions != NIL) outline.order_argument = outline.add_bound(expressions, orders, collations.data());
  index_close(index, NoLock);
}

}  // namespace cachematic::capture
