#include "maintain/recognise.hpp"

#include "capture/outline.hpp"

extern "C" {
#include <access/genam.h>
#include <access/sysattr.h>
#include <access/table.h>
#include <catalog/catalog.h>
#include <catalog/pg_aggregate.h>
#include <catalog/pg_type.h>
#include <nodes/pathnodes.h>
#include <optimizer/optimizer.h>
#include <parser/parse_coerce.h>
#include <parser/parsetree.h>
#include <pgtime.h>
#include <rewrite/rewriteManip.h>
#include <utils/bytea.h>
#include <utils/float.h>
#include <utils/fmgroids.h>
#include <utils/guc.h>
#include <utils/lsyscache.h>
#include <utils/rel.h>
}

namespace cachematic::maintain {

namespace {

using pg::as;

// Those whose JSON depends on no setting outside Style, and on no function of a user's.
bool writable_type(Oid type) {
  constexpr std::array<Oid, 21> kTypes{BOOLOID,   INT2OID,  INT4OID,      INT8OID,        NUMERICOID,  FLOAT4OID,
                                       FLOAT8OID, TEXTOID,  VARCHAROID,   BPCHAROID,      NAMEOID,     UUIDOID,
                                       DATEOID,   TIMEOID,  TIMESTAMPOID, TIMESTAMPTZOID, INTERVALOID, JSONOID,
                                       JSONBOID,  BYTEAOID, INETOID};
  type = getBaseType(type);
  Oid cast = InvalidOid;
  if (type_is_enum(type)) return find_coercion_pathway(JSONOID, type, COERCION_EXPLICIT, &cast) != COERCION_PATH_FUNC;
  return std::ranges::find(kTypes, type_is_array(type) ? get_element_type(type) : type) != kTypes.end();
}

// Whether equal values have equal keys under append_key().
bool joins_by_bytes(const OpExpr* join) {
  constexpr std::array<Oid, 11> kEqualities{F_INT2EQ,  F_INT4EQ,  F_INT8EQ,  F_INT24EQ, F_INT42EQ, F_INT28EQ,
                                            F_INT82EQ, F_INT48EQ, F_INT84EQ, F_UUID_EQ, F_TEXTEQ};
  return std::ranges::find(kEqualities, get_opcode(join->opno)) != kEqualities.end() &&
         (!OidIsValid(join->inputcollid) || get_collation_isdeterministic(join->inputcollid));
}

// The invalidator has those that this process began with.
bool has_servers_zone_abbreviations() {
  constexpr const char* kName = "timezone_abbreviations";
  return strcmp(GetConfigOption(kName, false, false), GetConfigOptionResetString(kName)) == 0;
}

// Each method gives false as soon as the query turns out to need running.
class Recogniser {
 public:
  explicit Recogniser(const Analysed& analysed) : analysed_(analysed) {}
  bool run();
  Recognised result{};

 private:
  bool take_from(Node* node);
  bool choose_link();
  bool take_source(int n);
  bool take_targets();
  bool take_aggregate(const TargetEntry* target);
  bool take_orders();
  bool take_limit();
  bool take_template();
  Node* simplify(void* node);
  // The expression in its source's terms, with that source; null if it has several, or cannot be evaluated.
  Node* localise(Node* expression, int& source);

  const Analysed& analysed_;
  pg::Array<int> tables_;
  List* quals_ = NIL;
  List* target_quals_ = NIL;
};

List* key_of(Oid oid) {
  Relation table = table_open(oid, NoLock);
  List* key = pg::Layout::of(table).identity;
  const Bitmapset* primary = table->rd_rel->relreplident == REPLICA_IDENTITY_FULL
                                 ? RelationGetIndexAttrBitmap(table, INDEX_ATTR_BITMAP_PRIMARY_KEY)
                                 : nullptr;
  for (int member = -1; (member = bms_next_member(primary, member)) >= 0;)
    key = lappend_int(key, member + FirstLowInvalidHeapAttributeNumber);
  table_close(table, NoLock);
  return key;
}

bool refers_only_to(Node* node, int entry) {
  return !pg::any_node(node, [&](Node* at) { return IsA(at, Var) && as<Var>(at)->varno != entry; });
}

// With the arguments as constants, and immutable functions of them folded.
Node* Recogniser::simplify(void* node) {
  Node* bound = pg::rewrite(flatten_join_alias_vars(result.query, as<Node>(node)), [&](Node* at) -> Node* {
    if (!IsA(at, Param)) return nullptr;
    const ParamExternData& value = analysed_.parameters->params[as<Param>(at)->paramid - 1];
    pg::Storage storage{};
    get_typlenbyval(value.ptype, &storage.length, &storage.by_value);
    return as<Node>(makeConst(value.ptype, -1, as<Param>(at)->paramcollid, storage.length, value.value, value.isnull,
                              storage.by_value));
  });
  PlannerInfo* planner = makeNode(PlannerInfo);
  planner->glob = makeNode(PlannerGlobal);
  Node* simple = eval_const_expressions(planner, bound);
  result.inlined = list_concat(result.inlined, planner->glob->invalItems);
  return simple;
}

bool Recogniser::take_from(Node* node) {
  if (IsA(node, RangeTblRef)) {
    const RangeTblEntry* entry = rt_fetch(as<RangeTblRef>(node)->rtindex, result.query->rtable);
    if (entry->rtekind != RTE_RELATION || entry->relkind != RELKIND_RELATION || entry->tablesample != nullptr)
      return false;
    Relation table = table_open(entry->relid, NoLock);
    const bool plain =
        !table->rd_rel->relrowsecurity && !table->rd_rel->relhassubclass && RelationIsLogicallyLogged(table);
    table_close(table, NoLock);
    tables_.push(as<RangeTblRef>(node)->rtindex);
    return plain && tables_.size() <= 2;
  }
  const bool join = IsA(node, JoinExpr);
  if (join && as<JoinExpr>(node)->jointype != JOIN_INNER) return false;
  for (Node* part : pg::Each<Node>(join ? pg::list_of({as<JoinExpr>(node)->larg, as<JoinExpr>(node)->rarg})
                                        : as<FromExpr>(node)->fromlist)) {
    if (!take_from(part)) return false;
  }
  quals_ = list_concat(
      quals_, make_ands_implicit(as<Expr>(simplify(join ? as<JoinExpr>(node)->quals : as<FromExpr>(node)->quals))));
  return true;
}

// The target is a table that is joined on its key, to one that has conditions of its own.
bool Recogniser::choose_link() {
  for (const int first : {0, 1}) {
    result.entries = {tables_[first], tables_[1 - first]};
    result.quals = target_quals_ = NIL;
    List* joins = NIL;
    for (Node* qual : pg::Each<Node>(quals_)) {
      List*& list = refers_only_to(qual, result.entries[0])   ? result.quals
                    : refers_only_to(qual, result.entries[1]) ? target_quals_
                                                              : joins;
      list = lappend(list, qual);
    }
    OpExpr* join = list_length(joins) == 1 ? pg::nth<OpExpr>(joins, 0) : nullptr;
    if (result.quals == NIL || join == nullptr || !IsA(join, OpExpr) || !joins_by_bytes(join)) continue;
    join = as<OpExpr>(copyObjectImpl(join));
    if (!refers_only_to(pg::nth<Node>(join->args, 0), result.entries[1])) {
      join->opno = get_commutator(join->opno);
      join->args = pg::list_of({lsecond(join->args), linitial(join->args)});
    }
    const List* key = key_of(rt_fetch(result.entries[1], result.query->rtable)->relid);
    result.join = join;
    result.recipe.link = pg::bare_column(pg::nth<Node>(join->args, 1));
    if (result.recipe.link != 0 && list_length(key) == 1 &&
        linitial_int(key) == pg::bare_column(pg::nth<Node>(join->args, 0)))
      return true;
  }
  return false;
}

Node* Recogniser::localise(Node* expression, int& source) {
  source = refers_only_to(expression, result.entries[0]) ? 0 : 1;
  if (!refers_only_to(expression, result.entries.at(source)) || !capture::evaluable(expression)) return nullptr;
  if (capture::names_a_zone(expression) && !has_servers_zone_abbreviations()) return nullptr;
  Source& from = result.recipe.sources[source];
  Node* local = pg::rewrite(expression, [&](Node* at) -> Node* {
    if (!IsA(at, Var)) return nullptr;
    const Var* var = as<Var>(at);
    Var* column = makeVar(1, var->varattno, var->vartype, var->vartypmod, var->varcollid, 0);
    from.columns = list_append_unique(from.columns, column);
    return as<Node>(column);
  });
  // The invalidator could call what this role may not.
  ExecInitExpr(as<Expr>(local), nullptr);
  return local;
}

bool Recogniser::take_source(int n) {
  const Oid oid = rt_fetch(result.entries.at(n), result.query->rtable)->relid;
  Relation table = table_open(oid, NoLock);
  const pg::Layout layout = pg::Layout::of(table);
  Source& source = result.recipe.sources.push({oid, layout.signature, key_of(oid), NIL, nullptr});
  if (n == 0) result.full_rows = layout.full_rows;
  for (int i = 0; i < list_length(source.key); i++) {
    Form_pg_attribute column = TupleDescAttr(RelationGetDescr(table), list_nth_int(source.key, i) - 1);
    source.columns = lappend(source.columns,
                             makeVar(1, column->attnum, column->atttypid, column->atttypmod, column->attcollation, 0));
  }
  table_close(table, NoLock);
  return source.key != NIL || result.query->hasAggs;
}

bool Recogniser::take_aggregate(const TargetEntry* target) {
  const auto* call = as<Aggref>(target->expr);
  if (!IsA(call, Aggref) || call->aggdistinct != NIL || call->aggorder != NIL || call->aggfilter != nullptr)
    return false;
  const bool sum = call->aggfnoid == F_SUM_INT2 || call->aggfnoid == F_SUM_INT4 || call->aggfnoid == F_SUM_INT8 ||
                   call->aggfnoid == F_SUM_NUMERIC;
  if (!sum && call->aggfnoid != F_COUNT_ && call->aggfnoid != F_COUNT_ANY) return false;
  Output& output = result.recipe.outputs.push({sum ? Output::kSum : Output::kCount, 0, target->resname, nullptr});
  if (call->args == NIL) return true;
  Node* argument = as<Node>(pg::nth<TargetEntry>(call->args, 0)->expr);
  if (sum)
    argument = coerce_to_target_type(nullptr, argument, exprType(argument), NUMERICOID, -1, COERCION_IMPLICIT,
                                     COERCE_IMPLICIT_CAST, -1);
  output.expression = localise(argument, output.source);
  return output.expression != nullptr;
}

bool Recogniser::take_targets() {
  for (const auto* target : pg::Each<TargetEntry>(result.query->targetList)) {
    if (target->resjunk) continue;
    if (result.query->hasAggs) {
      if (!take_aggregate(target)) return false;
      continue;
    }
    Output& output = result.recipe.outputs.push({Output::kColumn, 0, target->resname, nullptr});
    output.expression = localise(as<Node>(target->expr), output.source);
    if (output.expression == nullptr || !writable_type(exprType(output.expression))) return false;
  }
  return true;
}

bool Recogniser::take_orders() {
  for (auto* clause : pg::Each<SortGroupClause>(result.query->sortClause)) {
    Order& order = result.recipe.orders.push({0, nullptr, clause});
    order.expression = localise(get_sortgroupclause_expr(clause, result.query->targetList), order.source);
    if (order.expression == nullptr || !capture::evaluable_order(clause->sortop)) return false;
  }
  return true;
}

bool Recogniser::take_limit() {
  const auto* count = as<Const>(simplify(result.query->limitCount));
  if (count == nullptr || (IsA(count, Const) && count->constisnull)) return true;
  if (!IsA(count, Const) || result.recipe.method != Method::kFeature || result.recipe.orders.empty()) return false;
  result.recipe.method = Method::kTopK;
  result.limit = DatumGetInt64(count->constvalue);
  return result.limit > 0 && result.limit <= static_cast<std::int64_t>(kMaxHeldRows) / 2;
}

// The template of a sequential scan with the source's conditions, if all of them are constants and none is left out.
bool Recogniser::take_template() {
  int source = 0;
  if (result.quals != NIL && localise(as<Node>(make_ands_explicit(result.quals)), source) == nullptr) return false;
  SeqScan* scan = makeNode(SeqScan);
  scan->scan.scanrelid = result.entries[0];
  scan->scan.plan.qual = result.quals;
  PlannedStmt* statement = makeNode(PlannedStmt);
  statement->rtable = result.query->rtable;
  capture::Reliance reliance{};
  capture::ScanOutline* outline = capture::outline_scan(&scan->scan, statement, reliance, false);
  if (outline == nullptr || !outline->exact) return false;
  pg::Buffer values;
  for (const capture::Argument& argument : outline->arguments) {
    if (argument.source == capture::Argument::Source::kNarrowing) {
      pg::put_value(values, argument.storage, {});
      continue;
    }
    const auto* constant = as<Const>(argument.expression);
    if (!IsA(constant, Const)) return false;
    const bool toastable = !constant->constisnull && argument.storage.length == -1;
    pg::put_value(values, argument.storage,
                  {constant->constisnull ? pg::Presence::kNull : pg::Presence::kKnown,
                   toastable ? PointerGetDatum(PG_DETOAST_DATUM(constant->constvalue)) : constant->constvalue});
  }
  pg::Form& form = outline->read.form;
  for (const auto* column : pg::Each<Var>(result.recipe.sources[0].columns))
    form.columns = list_append_unique_int(form.columns, column->varattno);
  list_sort(form.columns, list_int_cmp);
  result.recipe.conditions = form.conditions;
  result.form = form.encode();
  result.values = values.bytes();
  return values.size() <= kMaxHeldBytes / 8;
}

bool Recogniser::run() {
  Query* query = result.query = as<Query>(copyObjectImpl(analysed_.query));
  result.text = analysed_.text;
  if (query->commandType != CMD_SELECT || query->hasSubLinks || query->hasWindowFuncs || query->hasTargetSRFs ||
      query->hasForUpdate || query->cteList != NIL || query->setOperations != nullptr || query->groupClause != NIL ||
      query->groupingSets != NIL || query->havingQual != nullptr || query->distinctClause != NIL ||
      query->limitOffset != nullptr || query->limitOption == LIMIT_OPTION_WITH_TIES ||
      !take_from(as<Node>(query->jointree)) || tables_.empty()) {
    return false;
  }
  const bool link = tables_.size() == 2;
  Recipe& recipe = result.recipe;
  recipe.method = link ? Method::kLink : query->hasAggs ? Method::kCount : Method::kFeature;
  recipe.style = {pg_get_timezone_name(session_timezone), IntervalStyle, extra_float_digits, bytea_output};
  result.entries[0] = tables_[0];
  result.quals = quals_;
  if ((query->hasAggs && (link || query->sortClause != NIL)) || (link && !choose_link()) || !take_source(0))
    return false;
  if (link) {
    int source = 0;
    if (!take_source(1) || recipe.sources[0].table == recipe.sources[1].table ||
        localise(pg::nth<Node>(result.join->args, 1), source) == nullptr)
      return false;
    if (target_quals_ != NIL &&
        (recipe.sources[1].filter = localise(as<Node>(make_ands_explicit(target_quals_)), source)) == nullptr)
      return false;
  }
  query->targetList = as<List>(simplify(query->targetList));
  return take_targets() && take_orders() && take_limit() && take_template();
}

// The whole range table stays, so that the role's rights are checked on all that the query names.
Query* over_one_table(const Query* original, int entry, List* quals) {
  Query* query = as<Query>(copyObjectImpl(original));
  RangeTblRef* reference = makeNode(RangeTblRef);
  reference->rtindex = entry;
  query->jointree =
      makeFromExpr(pg::list_of({reference}), quals != NIL ? as<Node>(make_ands_explicit(quals)) : nullptr);
  query->targetList = query->sortClause = NIL;
  query->limitCount = nullptr;
  query->hasAggs = false;
  return query;
}

TargetEntry* add_target(Query* query, void* expression, int entry, bool hidden) {
  Node* copy = as<Node>(copyObjectImpl(expression));
  ChangeVarNodes(copy, 1, entry, 0);
  TargetEntry* target =
      makeTargetEntry(as<Expr>(copy), static_cast<AttrNumber>(list_length(query->targetList) + 1), nullptr, hidden);
  query->targetList = lappend(query->targetList, target);
  return target;
}

}  // namespace

std::optional<Recognised> recognise(const Analysed& analysed) {
  Recogniser recogniser(analysed);
  return recogniser.run() ? std::optional(recogniser.result) : std::nullopt;
}

Analysed Recognised::matching_rows(std::int64_t most) const {
  Query* rows = over_one_table(query, entries[0], quals);
  for (Var* column : pg::Each<Var>(recipe.sources[0].columns)) add_target(rows, column, entries[0], false);
  for (std::size_t n = 0; recipe.method == Method::kTopK && n < recipe.orders.size(); n++) {
    auto* clause = as<SortGroupClause>(copyObjectImpl(recipe.orders[n].clause));
    clause->tleSortGroupRef = add_target(rows, recipe.orders[n].expression, entries[0], true)->ressortgroupref = n + 1;
    rows->sortClause = lappend(rows->sortClause, clause);
  }
  rows->limitCount =
      as<Node>(makeConst(INT8OID, -1, InvalidOid, sizeof(int64), Int64GetDatum(most), false, FLOAT8PASSBYVAL));
  rows->limitOption = LIMIT_OPTION_COUNT;
  return {text, rows, nullptr};
}

Analysed Recognised::target_rows(pg::Array<Datum> keys) const {
  const Oid type = getBaseType(exprType(pg::nth<Node>(join->args, 1)));
  pg::Storage storage{};
  char alignment = 0;
  get_typlenbyvalalign(type, &storage.length, &storage.by_value, &alignment);
  ArrayType* array =
      construct_array(keys.data(), static_cast<int>(keys.size()), type, storage.length, storage.by_value, alignment);
  ScalarArrayOpExpr* among = makeNode(ScalarArrayOpExpr);
  among->opno = join->opno;
  among->opfuncid = get_opcode(join->opno);
  among->useOr = true;
  among->inputcollid = join->inputcollid;
  among->args = pg::list_of({linitial(join->args), makeConst(get_array_type(type), -1, get_typcollation(type), -1,
                                                             PointerGetDatum(array), false, false)});
  Query* rows = over_one_table(query, entries[1], pg::list_of({among}));
  for (Var* column : pg::Each<Var>(recipe.sources[1].columns)) add_target(rows, column, entries[1], false);
  return {text, rows, nullptr};
}

Analysed Recognised::totals() const {
  Query* sums = over_one_table(query, entries[0], quals);
  sums->hasAggs = true;
  for (const Output& output : recipe.outputs) {
    for (const bool sum : {false, true}) {
      Aggref* call = makeNode(Aggref);
      call->aggfnoid = sum ? F_SUM_NUMERIC : output.expression != nullptr ? F_COUNT_ANY : F_COUNT_;
      call->aggtype = sum ? NUMERICOID : INT8OID;
      call->aggstar = output.expression == nullptr;
      call->aggkind = AGGKIND_NORMAL;
      call->aggno = call->aggtransno = call->location = -1;
      if (output.expression != nullptr) {
        call->args = pg::list_of({makeTargetEntry(as<Expr>(output.expression), 1, nullptr, false)});
        call->aggargtypes = lappend_oid(NIL, exprType(output.expression));
      }
      add_target(
          sums,
          sum && output.kind != Output::kSum ? as<Node>(makeNullConst(NUMERICOID, -1, InvalidOid)) : as<Node>(call),
          entries[0], false);
    }
  }
  return {text, sums, nullptr};
}

}  // namespace cachematic::maintain
