// Finds the tests in a template that an index can serve. Values are hashed and ordered by the operator's own family and
// collation, never by their bytes.
#include "invalidator/path.hpp"
#include "pg/functions.hpp"

extern "C" {
#include <access/nbtree.h>
#include <catalog/pg_collation.h>
#include <catalog/pg_type.h>
#include <utils/fmgroids.h>
#include <utils/lsyscache.h>
#include <utils/typcache.h>
}

namespace cachematic::invalidator {

namespace {

using pg::as;
using pg::list_of;

// A test of an expression over the row against one over the arguments.
struct Comparison {
  Node* column;
  Node* value;
  bool swapped;  // the value is on the left
  Oid op, function, collation;
};

std::optional<Comparison> comparison_of(const List* operands, Oid op, Oid function, Oid collation) {
  if (list_length(operands) != 2) return std::nullopt;
  const bool swapped = !pg::has_vars(pg::nth<Node>(operands, 0));
  Node* column = pg::nth<Node>(operands, swapped ? 1 : 0);
  Node* value = pg::nth<Node>(operands, swapped ? 0 : 1);
  if (!pg::has_vars(column) || pg::has_params(column) || pg::has_vars(value)) return std::nullopt;
  return Comparison{column, value, swapped, op, function, collation};
}

std::optional<Comparison> comparison_of(Node* node) {
  if (IsA(node, OpExpr))
    return comparison_of(as<OpExpr>(node)->args, as<OpExpr>(node)->opno, as<OpExpr>(node)->opfuncid,
                         as<OpExpr>(node)->inputcollid);
  if (IsA(node, FuncExpr))
    return comparison_of(as<FuncExpr>(node)->args, InvalidOid, as<FuncExpr>(node)->funcid,
                         as<FuncExpr>(node)->inputcollid);
  if (!IsA(node, RowCompareExpr)) return std::nullopt;
  // (a, b) < (x, y) implies a <= x, and ranges here are closed.
  const auto* rows = as<RowCompareExpr>(node);
  return comparison_of(list_of({linitial(rows->largs), linitial(rows->rargs)}), linitial_oid(rows->opnos), InvalidOid,
                       linitial_oid(rows->inputcollids));
}

Path* make_path(Path::Kind kind, int handicap, const IndexKey& key = {}, std::initializer_list<Node*> operands = {}) {
  Path* path = pg::make<Path>();
  path->kind = kind;
  path->handicap = handicap;
  path->key = key;
  for (Node* operand : operands) path->operands.push(operand != nullptr ? Expression::compile(operand) : Expression{});
  return path;
}

FmgrInfo* function_info(Oid function) {
  auto* info = pg::make<FmgrInfo>();
  fmgr_info(function, info);
  return info;
}

// The hash functions for the column and for the value.
std::optional<std::array<Oid, 2>> hashes_of(const Comparison& test, Oid left_type) {
  Oid left = InvalidOid;
  Oid right = InvalidOid;
  if (!OidIsValid(test.op) || !op_hashjoinable(test.op, left_type) || !op_strict(test.op) ||
      !get_op_hash_functions(test.op, &left, &right) || !pg::evaluable_function(left) ||
      !pg::evaluable_function(right)) {
    return std::nullopt;
  }
  return test.swapped ? std::array{right, left} : std::array{left, right};
}

IndexKey hash_key(Oid function, Node* column, Oid collation) {
  return {IndexKey::kHashes, list_of({pg::make_hash_call(function, column, collation)}), InvalidOid, {}};
}

Path* null_path(Node* column) {
  const Oid hash = lookup_type_cache(exprType(column), TYPECACHE_HASH_PROC)->hash_proc;
  if (pg::has_params(column) || !pg::evaluable_function(hash)) return nullptr;
  return make_path(Path::kNull, 100, hash_key(hash, column, exprCollation(column)));
}

// Not for arrays, ranges and enums: a comparison must not fail once an interval is in the tree.
Path* range_path(Node* column, Oid family, Oid column_type, Oid end_type, Oid collation) {
  const Oid point = get_opfamily_proc(family, column_type, end_type, BTORDER_PROC);
  const Oid ends = get_opfamily_proc(family, end_type, end_type, BTORDER_PROC);
  if (get_typtype(end_type) == TYPTYPE_PSEUDO || !pg::evaluable_function(point) || !pg::evaluable_function(ends))
    return nullptr;
  Path* path = make_path(Path::kRange, 0, {IndexKey::kRange, list_of({column}), collation, {point, ends, end_type}},
                         {nullptr, nullptr});
  path->function = function_info(ends);
  get_typlenbyval(end_type, &path->storage.length, &path->storage.by_value);
  return path;
}

Path* prefix_path(Path::Kind kind, Node* column, Node* value) {
  Path* path = make_path(
      kind, 0, {IndexKey::kRange, list_of({column}), C_COLLATION_OID, {F_BTTEXTCMP, F_BTTEXTCMP, TEXTOID}}, {value});
  path->storage = {-1, false};
  return path;
}

// Gathers the paths of conditions that must all hold.
class Conjunction {
 public:
  void add(Node* condition);
  Path* finish();
  void offer(Path* path) {
    if (path != nullptr) best_->parts.push(path);
  }

 private:
  void add_alternatives(const List* arms);
  void add_list(const ScalarArrayOpExpr* test);
  bool add_equality(const Comparison& test);
  void add_range(const Comparison& test);
  void add_search(const Comparison& test);
  void add_elements(Path::Kind kind, const Comparison& test);

  Path* best_ = make_path(Path::kBestOf, 0);
  pg::Array<Path*> equalities_;
  pg::Array<Path*> ranges_;
};

void Conjunction::add_alternatives(const List* arms) {
  Path* all = make_path(Path::kAllOf, 0);
  for (Node* arm : pg::Each<Node>(arms)) {
    Conjunction inner;
    inner.add(arm);
    if (all->parts.push(inner.finish())->parts.empty()) return;
  }
  offer(all);
}

void Conjunction::add_list(const ScalarArrayOpExpr* node) {
  const auto test = comparison_of(node->args, node->opno, node->opfuncid, node->inputcollid);
  const auto hashes = test && node->useOr ? hashes_of(*test, exprType(pg::nth<Node>(node->args, 0))) : std::nullopt;
  if (!hashes) return;
  if (test->swapped) {
    // value = ANY (column)
    offer(make_path(Path::kEqual, 2, {IndexKey::kElements, list_of({test->column}), test->collation, {(*hashes)[0]}},
                    {as<Node>(pg::make_hash_call((*hashes)[1], test->value, test->collation))}));
    return;
  }
  Path* path = make_path(Path::kAnyElement, 1, hash_key((*hashes)[0], test->column, test->collation), {test->value});
  path->function = function_info((*hashes)[1]);
  path->collation = test->collation;
  offer(path);
}

bool Conjunction::add_equality(const Comparison& test) {
  const auto hashes = hashes_of(test, exprType(test.swapped ? test.value : test.column));
  if (!hashes) return false;
  equalities_.push(make_path(Path::kEqual, 0, hash_key((*hashes)[0], test.column, test.collation),
                             {as<Node>(pg::make_hash_call((*hashes)[1], test.value, test.collation))}));
  return true;
}

void Conjunction::add_range(const Comparison& test) {
  const Oid op = test.swapped ? get_commutator(test.op) : test.op;
  const List* meanings = OidIsValid(op) ? get_op_btree_interpretation(op) : NIL;
  const auto* meaning = meanings != NIL ? pg::nth<OpBtreeInterpretation>(meanings, 0) : nullptr;
  if (meaning == nullptr || meaning->strategy > BTMaxStrategyNumber) return;
  Path* path = range_path(test.column, meaning->opfamily_id, meaning->oplefttype, meaning->oprighttype, test.collation);
  if (path == nullptr) return;
  const bool lower = meaning->strategy >= BTEqualStrategyNumber;
  const bool upper = meaning->strategy <= BTEqualStrategyNumber;
  Path** partner = std::ranges::find_if(ranges_, [&](const Path* other) {
    return other->key.parts == path->key.parts && other->key.collation == path->key.collation &&
           equal(other->key.expressions, path->key.expressions) && other->operands[lower ? 0 : 1].state == nullptr;
  });
  path = partner != ranges_.end() ? *partner : ranges_.push(path);
  if (lower) path->operands[0] = Expression::compile(test.value);
  if (upper) path->operands[1] = Expression::compile(test.value);
}

void Conjunction::add_elements(Path::Kind kind, const Comparison& test) {
  const Oid element = get_base_element_type(exprType(test.column));
  const Oid hash = lookup_type_cache(element, TYPECACHE_EQ_OPR | TYPECACHE_HASH_PROC)->hash_proc;
  if (!pg::evaluable_function(hash)) return;
  Path* path = make_path(kind, 2, {IndexKey::kElements, list_of({test.column}), test.collation, {hash}}, {test.value});
  path->function = function_info(hash);
  path->collation = test.collation;
  offer(path);
}

void Conjunction::add_search(const Comparison& test) {
  Node* column = test.column;
  Node* value = test.value;
  const auto lower = [&](Node* text) {
    FuncExpr* call =
        makeFuncExpr(F_LOWER_TEXT, TEXTOID, list_of({text}), test.collation, test.collation, COERCE_EXPLICIT_CALL);
    return as<Node>(call);
  };
  const auto key = [&](IndexKey::Kind kind) { return IndexKey{kind, list_of({column}), InvalidOid, {}}; };
  if (test.function == F_ARRAYOVERLAP) return add_elements(Path::kAnyElement, test);
  if (test.function == (test.swapped ? F_ARRAYCONTAINED : F_ARRAYCONTAINS))
    return add_elements(Path::kOneElement, test);
  if (test.function == (test.swapped ? F_JSONB_CONTAINED : F_JSONB_CONTAINS)) {
    return offer(make_path(Path::kJsonContains, 2, key(IndexKey::kJsonLeaves), {value}));
  }
  if (test.swapped) return;
  switch (test.function) {
    case F_JSONB_EXISTS:
      return offer(make_path(Path::kJsonKey, 2, key(IndexKey::kJsonKeys), {value}));
    case F_STARTS_WITH:
      return offer(prefix_path(Path::kPrefix, column, value));
    case F_TEXTICLIKE:
    case F_BPCHARICLIKE:
      // ILIKE is LIKE on the two lowered.
      column = lower(column);
      value = lower(value);
      [[fallthrough]];
    case F_TEXTLIKE:
    case F_BPCHARLIKE:
      offer(prefix_path(Path::kLikePrefix, column, value));
      return offer(make_path(Path::kLikeGram, 4, key(IndexKey::kGrams), {value}));
    default:
      return;
  }
}

void Conjunction::add(Node* condition) {
  check_stack_depth();
  if (is_andclause(condition)) {
    for (Node* part : pg::Each<Node>(as<BoolExpr>(condition)->args)) add(part);
  } else if (is_orclause(condition)) {
    add_alternatives(as<BoolExpr>(condition)->args);
  } else if (IsA(condition, ScalarArrayOpExpr)) {
    add_list(as<ScalarArrayOpExpr>(condition));
  } else if (IsA(condition, NullTest)) {
    if (as<NullTest>(condition)->nulltesttype == IS_NULL) offer(null_path(as<Node>(as<NullTest>(condition)->arg)));
  } else if (const auto test = comparison_of(condition); test && !add_equality(*test)) {
    if (OidIsValid(test->op)) add_range(*test);
    add_search(*test);
  }
}

// All equalities together tell reads apart best. One alone serves when the value of another is unknown.
Path* Conjunction::finish() {
  if (equalities_.size() > 1) {
    Path* together = make_path(Path::kEqual, 0, {IndexKey::kHashes, NIL, InvalidOid, {}});
    for (Path* one : equalities_) {
      together->key.expressions = list_concat(together->key.expressions, one->key.expressions);
      together->operands.push(one->operands[0]);
      one->handicap = 1000;
    }
    offer(together);
  }
  for (Path* path : equalities_) offer(path);
  for (Path* path : ranges_) offer(path);
  return best_;
}

Path* bound_path(const pg::BoundKey& first) {
  Oid family = InvalidOid;
  Oid type = InvalidOid;
  int16 strategy = 0;
  if (!get_ordering_op_properties(first.order->sortop, &family, &type, &strategy)) return nullptr;
  Path* range = range_path(first.expression, family, type, type, first.last->paramcollid);
  Path* nulls = null_path(first.expression);
  if (range == nullptr || nulls == nullptr) return nullptr;
  Path* path = make_path(Path::kBound, 0);
  path->argument = first.last->paramid;
  path->descending = strategy == BTGreaterStrategyNumber;
  path->nulls_first = first.order->nulls_first;
  path->parts.push(range);
  path->parts.push(nulls);
  return path;
}

}  // namespace

Path* plan_paths(const pg::Form& form) {
  Conjunction all;
  for (Node* condition : pg::Each<Node>(form.conditions)) all.add(condition);
  Path* best = all.finish();
  for (const List* node : pg::Each<List>(form.key_tests)) {
    const pg::KeyTest test = pg::KeyTest::of(node);
    Path* path = make_path(Path::kKeySet, 1, {IndexKey::kHashes, list_of({test.hash}), InvalidOid, {}});
    path->argument = test.set->paramid;
    all.offer(path);
  }
  for (const List* keys : pg::Each<List>(form.bounds)) all.offer(bound_path(pg::BoundKey::of(pg::nth<List>(keys, 0))));
  const auto columns = static_cast<Oid>(protocol::hash(mask_of(form.columns), 0));
  all.offer(make_path(Path::kEverything, INT_MAX, {IndexKey::kEverything, NIL, InvalidOid, {columns}}));
  return best;
}

}  // namespace cachematic::invalidator
