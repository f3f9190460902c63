// Turns a scan node into a template. Leaving a condition out only widens a read, so whatever is in doubt is left out.
#include "capture/lifter.hpp"
#include "capture/outline.hpp"

extern "C" {
#include <access/genam.h>
#include <access/stratnum.h>
#include <access/sysattr.h>
#include <access/table.h>
#include <catalog/catalog.h>
#include <catalog/pg_type.h>
#include <optimizer/optimizer.h>
#include <parser/parsetree.h>
#include <utils/fmgroids.h>
#include <utils/lsyscache.h>
#include <utils/rel.h>
}

namespace cachematic::capture {

namespace {

using pg::as;
using Source = Argument::Source;

// A comparison of a timestamptz with a date or timestamp depends on the time zone, but only through the cast of one
// side. With that side a value, the reader can do the cast.
Node* with_one_time_type(Node* node) {
  if (!IsA(node, OpExpr) || list_length(as<OpExpr>(node)->args) != 2 || as<OpExpr>(node)->opno >= FirstGenbkiObjectId)
    return node;
  List* operands = list_copy(as<OpExpr>(node)->args);
  const int value = pg::has_vars(pg::nth<Node>(operands, 0)) ? 1 : 0;
  Node* other = pg::nth<Node>(operands, value);
  const Oid type = exprType(other);
  if (exprType(pg::nth<Node>(operands, 1 - value)) != TIMESTAMPTZOID || (type != DATEOID && type != TIMESTAMPOID))
    return node;
  for (const auto* meaning : pg::Each<OpBtreeInterpretation>(get_op_btree_interpretation(as<OpExpr>(node)->opno))) {
    if (meaning->strategy > BTMaxStrategyNumber) continue;
    const Oid same = get_opfamily_member(meaning->opfamily_id, TIMESTAMPTZOID, TIMESTAMPTZOID,
                                         static_cast<int16>(meaning->strategy));
    if (!OidIsValid(same)) continue;
    lfirst(list_nth_cell(operands, value)) =
        makeFuncExpr(type == DATEOID ? F_TIMESTAMPTZ_DATE : F_TIMESTAMPTZ_TIMESTAMP, TIMESTAMPTZOID,
                     pg::list_of({other}), InvalidOid, InvalidOid, COERCE_IMPLICIT_CAST);
    return as<Node>(make_opclause(same, BOOLOID, false, pg::nth<Expr>(operands, 0), pg::nth<Expr>(operands, 1),
                                  InvalidOid, InvalidOid));
  }
  return node;
}

void add_stand_in(ScanOutline& scan, Node* condition) {
  const bool list = IsA(condition, ScalarArrayOpExpr) && as<ScalarArrayOpExpr>(condition)->useOr;
  if (!list && !IsA(condition, OpExpr)) return;
  const List* operands = list ? as<ScalarArrayOpExpr>(condition)->args : as<OpExpr>(condition)->args;
  if (list_length(operands) != 2) return;
  const int side = IsA(pg::without_relabel(pg::nth<Node>(operands, 1)), Param) ? 1 : 0;
  Node* value = pg::without_relabel(pg::nth<Node>(operands, side));
  Node* column = pg::nth<Node>(operands, 1 - side);
  if (!IsA(value, Param) || pg::has_params(column) || (list && side == 0)) return;
  const int argument = as<Param>(value)->paramid;
  if (list == (scan.arguments[argument].source == Source::kLoop)) return;

  const Oid right = exprType(pg::nth<Node>(operands, 1));
  const auto hashers = list ? hashers_of(as<ScalarArrayOpExpr>(condition)->opno, exprType(column),
                                         get_base_element_type(right), as<ScalarArrayOpExpr>(condition)->inputcollid)
                            : hashers_of(as<OpExpr>(condition)->opno, exprType(pg::nth<Node>(operands, 0)), right,
                                         as<OpExpr>(condition)->inputcollid);
  if (hashers) scan.stand_ins.push({argument, scan.add_key_test(column, (*hashers)[1 - side]), (*hashers)[side]});
}

// Column numbers are offset, as the server does in sets of them.
Bitmapset* columns_in(const ScanOutline& scan, void* expression) {
  Bitmapset* columns = nullptr;
  pull_varattnos(scan.in_table_terms(as<Node>(expression)), 1, &columns);
  return columns;
}

bool has_column(const Bitmapset* columns, int number) {
  return bms_is_member(number - FirstLowInvalidHeapAttributeNumber, columns);
}

List* as_list(const Bitmapset* columns, Relation table) {
  if (has_column(columns, InvalidAttrNumber)) return all_columns(table);
  List* list = NIL;
  for (int member = -FirstLowInvalidHeapAttributeNumber; (member = bms_next_member(columns, member)) >= 0;) {
    list = lappend_int(list, member + FirstLowInvalidHeapAttributeNumber);
  }
  return list;
}

// The range table's selected columns overstate what a view's user needs, and a target list is often the whole row.
Bitmapset* columns_passed_on(const ScanOutline& scan, const Scan* plan, const RangeTblEntry* entry) {
  Bitmapset* selected = pg::selected_columns(entry);
  Bitmapset* listed = columns_in(scan, plan->plan.targetlist);
  if (has_column(selected, InvalidAttrNumber) || has_column(listed, InvalidAttrNumber)) return listed;
  return bms_intersect(selected, listed);
}

struct Access {
  List* conditions;
  Oid index;
};

Access access_of(Scan* plan) {
  switch (nodeTag(plan)) {
    case T_IndexScan:
      return {as<IndexScan>(plan)->indexqualorig, as<IndexScan>(plan)->indexid};
    case T_IndexOnlyScan:
      return {as<IndexOnlyScan>(plan)->recheckqual, as<IndexOnlyScan>(plan)->indexid};
    case T_BitmapHeapScan:
      return {as<BitmapHeapScan>(plan)->bitmapqualorig, InvalidOid};
    case T_TidScan:
      return {as<TidScan>(plan)->tidquals, InvalidOid};
    case T_TidRangeScan:
      return {as<TidRangeScan>(plan)->tidrangequals, InvalidOid};
    default:
      return {NIL, InvalidOid};
  }
}

}  // namespace

bool note_system_columns(const Bitmapset* columns, Relation table, Reliance& reliance) {
  const bool any_update =
      has_column(columns, SelfItemPointerAttributeNumber) || has_column(columns, MinTransactionIdAttributeNumber);
  if (any_update) reliance.tokens.push(protocol::token(protocol::Object::kStorage, RelationGetRelid(table)));
  // Locks and rolled-back writes change these.
  for (const int column : {MinCommandIdAttributeNumber, MaxTransactionIdAttributeNumber, MaxCommandIdAttributeNumber}) {
    if (has_column(columns, column) && reliance.needs_ttl == nullptr) {
      reliance.needs_ttl = psprintf("read xmax, cmin or cmax of table \"%s\"", RelationGetRelationName(table));
    }
  }
  return any_update;
}

List* all_columns(Relation table) {
  List* list = NIL;
  for (int i = 0; i < RelationGetDescr(table)->natts; i++) {
    if (!TupleDescAttr(RelationGetDescr(table), i)->attisdropped) list = lappend_int(list, i + 1);
  }
  return list;
}

Param* ScanOutline::add_argument(Source source, Node* expression, Oid type, Oid collation) {
  Param* parameter = makeNode(Param);
  parameter->paramkind = PARAM_EXEC;
  parameter->paramid = static_cast<int>(arguments.size());
  parameter->paramtype = type;
  parameter->paramtypmod = -1;
  parameter->paramcollid = collation;
  read.form.arguments = lappend(read.form.arguments, parameter);
  Argument& argument =
      arguments.push({source, source == Source::kComputed && contain_mutable_functions(expression), {}, expression});
  get_typlenbyval(type, &argument.storage.length, &argument.storage.by_value);
  return parameter;
}

// The result shares nothing with the plan, which an outline may outlive.
Node* ScanOutline::in_table_terms(Node* expression) const {
  return pg::rewrite(expression, [&](Node* node) -> Node* {
    if (IsA(node, Const)) return as<Node>(copyObjectImpl(node));
    // A hashed list would keep the first read's values for all, in memory that outlasts the template.
    if (IsA(node, ScalarArrayOpExpr)) {
      auto* test = makeNode(ScalarArrayOpExpr);
      *test = *as<ScalarArrayOpExpr>(node);
      test->hashfuncid = test->negfuncid = InvalidOid;
      test->args = as<List>(in_table_terms(as<Node>(test->args)));
      return as<Node>(test);
    }
    if (!IsA(node, Var)) return nullptr;
    const Var* var = as<Var>(node);
    if (var->varno == INDEX_VAR)
      return in_table_terms(as<Node>(pg::nth<TargetEntry>(index_columns, var->varattno - 1)->expr));
    return as<Node>(makeVar(1, var->varattno, var->vartype, var->vartypmod, var->varcollid, 0));
  });
}

int ScanOutline::add_key_test(Node* expression, Hasher hasher) {
  Param* set = add_argument(Source::kNarrowing, nullptr, BYTEAOID, InvalidOid);
  const pg::KeyTest test{pg::make_hash_call(hasher.function, expression, hasher.collation), set};
  read.form.key_tests = lappend(read.form.key_tests, test.node());
  return set->paramid;
}

int ScanOutline::add_bound(List* expressions, List* orders, const Oid* collations) {
  const int first = static_cast<int>(arguments.size());
  List* keys = NIL;
  for (int i = 0; i < list_length(expressions); i++) {
    Node* expression = pg::nth<Node>(expressions, i);
    Param* last = add_argument(Source::kNarrowing, nullptr, exprType(expression), collations[i]);
    keys = lappend(keys, pg::BoundKey{expression, pg::nth<SortGroupClause>(orders, i), last}.node());
  }
  read.form.bounds = lappend(read.form.bounds, keys);
  return first;
}

ScanOutline* outline_scan(Scan* plan, const PlannedStmt* statement, Reliance& reliance, bool sorted) {
  const RangeTblEntry* entry = rt_fetch(plan->scanrelid, statement->rtable);
  Relation table = table_open(entry->relid, NoLock);
  if (!RelationIsLogicallyLogged(table) || table->rd_rel->relkind == RELKIND_TOASTVALUE) {
    table_close(table, NoLock);
    return nullptr;
  }
  ScanOutline& scan = *pg::make<ScanOutline>();
  scan.node = plan->plan.plan_node_id;
  if (IsA(plan, IndexOnlyScan)) scan.index_columns = as<IndexOnlyScan>(plan)->indextlist;
  pg::Form& form = scan.read.form;
  form.table = entry->relid;
  form.layout = pg::Layout::of(table);

  const Access access = access_of(plan);
  List* conditions = list_concat_copy(access.conditions, plan->plan.qual);
  Bitmapset* outputs = columns_passed_on(scan, plan, entry);
  if (IsA(plan, IndexScan)) outputs = bms_join(outputs, columns_in(scan, as<IndexScan>(plan)->indexorderbyorig));
  if (IsA(plan, IndexOnlyScan)) outputs = bms_join(outputs, columns_in(scan, as<IndexOnlyScan>(plan)->indexorderby));
  if (OidIsValid(access.index)) {
    Relation index = index_open(access.index, AccessShareLock);
    // The planner drops the conditions that a partial index implies.
    conditions = list_concat(conditions, RelationGetIndexPredicate(index));
    // The index may stand in for a sort.
    for (int i = 0; sorted && i < index->rd_index->indnkeyatts; i++) {
      const int column = index->rd_index->indkey.values[i];
      if (column == 0) outputs = bms_join(outputs, columns_in(scan, RelationGetIndexExpressions(index)));
      if (column != 0 && has_column(pg::selected_columns(entry), column)) {
        outputs = bms_add_member(outputs, column - FirstLowInvalidHeapAttributeNumber);
      }
    }
    index_close(index, NoLock);
  }

  Bitmapset* tested = nullptr;
  scan.exact = !IsA(plan, SampleScan);
  for (Node* original : pg::Each<Node>(conditions)) {
    Node* condition = with_one_time_type(scan.in_table_terms(original));
    Lifter lifter(scan);
    Node* lifted = lifter.condition(condition);
    pull_varattnos(condition, 1, lifter.left_out() ? &outputs : &tested);
    scan.exact &= !lifter.left_out();
    if (lifted != nullptr) form.conditions = lappend(form.conditions, lifted);
  }
  scan.loops = std::ranges::any_of(scan.arguments, [](const Argument& at) { return at.source == Source::kLoop; });
  for (Node* condition : pg::Each<Node>(form.conditions)) add_stand_in(scan, condition);

  // A policy's columns are not among the selected, yet the planner can use one in place of another that equals it.
  outputs = bms_join(outputs, bms_intersect(tested, columns_in(scan, plan->plan.targetlist)));
  const Bitmapset* used = bms_union(outputs, tested);
  form.columns = as_list(used, table);
  form.outputs = as_list(outputs, table);
  form.any_update = note_system_columns(used, table, reliance);
  table_close(table, NoLock);
  return &scan;
}

}  // namespace cachematic::capture
