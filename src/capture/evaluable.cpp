#include "capture/evaluable.hpp"

#include "pg/functions.hpp"

extern "C" {
#include <access/nbtree.h>
#include <access/transam.h>
#include <catalog/pg_type.h>
#include <utils/fmgroids.h>
#include <utils/lsyscache.h>
#include <utils/typcache.h>
}

namespace cachematic::capture {

namespace {

// A name is hashed by its bytes, although a nondeterministic collation calls other bytes equal too.
bool hash_ignores_collation(Oid type, Oid collation) {
  if (collation < FirstGenbkiObjectId || get_collation_isdeterministic(collation)) return false;
  const Oid element = get_base_element_type(type);
  return OidIsValid(element) ? hash_ignores_collation(element, collation) : getBaseType(type) == NAMEOID;
}

// Whether the invalidator might index the test by such a hash.
bool misleads_hashing(Node* node) {
  const List* operands = IsA(node, OpExpr)              ? pg::as<OpExpr>(node)->args
                         : IsA(node, ScalarArrayOpExpr) ? pg::as<ScalarArrayOpExpr>(node)->args
                         : IsA(node, FuncExpr)          ? pg::as<FuncExpr>(node)->args
                                                        : NIL;
  for (const Node* operand : pg::Each<Node>(operands)) {
    if (hash_ignores_collation(exprType(operand), exprInputCollation(node))) return true;
  }
  return false;
}

}  // namespace

// Rows are ruled out: to compare them opens the relation cache, which in the invalidator belongs to decoding.
bool evaluable_type(Oid type) {
  if (type == RECORDOID || type == RECORDARRAYOID || type == CSTRINGOID || type == UNKNOWNOID) return false;
  if (type < FirstGenbkiObjectId) return true;
  type = getBaseType(type);
  const char kind = get_typtype(type);
  if (kind == TYPTYPE_RANGE) {
    const Oid subtype = get_range_subtype(type);
    return evaluable_type(subtype) && !hash_ignores_collation(subtype, get_range_collation(type));
  }
  if (kind == TYPTYPE_MULTIRANGE) return evaluable_type(get_multirange_range(type));
  const Oid element = get_element_type(type);
  return OidIsValid(element) ? evaluable_type(element) : kind == TYPTYPE_BASE || kind == TYPTYPE_ENUM;
}

bool evaluable_node(Node* node) {
  switch (nodeTag(node)) {
    case T_List:
    case T_CaseWhen:
      return true;
    case T_Var:
      if (pg::as<Var>(node)->varattno <= 0) return false;
      break;
    case T_Const:
    case T_Param:
    case T_OpExpr:
    case T_FuncExpr:
    case T_DistinctExpr:
    case T_NullIfExpr:
    case T_ScalarArrayOpExpr:
    case T_BoolExpr:
    case T_RelabelType:
    case T_NullTest:
    case T_BooleanTest:
    case T_CoalesceExpr:
    case T_MinMaxExpr:
    case T_CaseExpr:
    case T_CaseTestExpr:
    case T_ArrayExpr:
    case T_RowCompareExpr:
    case T_SubscriptingRef:
    case T_CoerceViaIO:
    case T_ArrayCoerceExpr:
      break;
    default:
      return false;
  }
  const auto forbidden = [](Oid function, void* /*context*/) { return !pg::evaluable_function(function); };
  return evaluable_type(exprType(node)) && !misleads_hashing(node) &&
         !check_functions_in_node(node, forbidden, nullptr);
}

bool evaluable(Node* expression) {
  return !pg::any_node(expression, [](Node* at) { return IsA(at, Param) || !evaluable_node(at); });
}

bool names_a_zone(Node* expression) {
  const auto by_name = [](Oid function, void* /*context*/) {
    return function == F_TIMEZONE_TEXT_TIMESTAMP || function == F_TIMEZONE_TEXT_TIMESTAMPTZ ||
           function == F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT;
  };
  return pg::any_node(expression, [&](Node* at) { return check_functions_in_node(at, by_name, nullptr); });
}

bool evaluable_order(Oid order) {
  Oid family = InvalidOid;
  Oid type = InvalidOid;
  int16 strategy = 0;
  return get_ordering_op_properties(order, &family, &type, &strategy) &&
         pg::evaluable_function(get_opfamily_proc(family, type, type, BTORDER_PROC));
}

std::optional<std::array<Hasher, 2>> hashers_of(Oid equality, Oid left_type, Oid right_type, Oid collation) {
  Oid left = InvalidOid;
  Oid right = InvalidOid;
  if (!op_hashjoinable(equality, left_type) || !op_strict(equality) ||
      !get_op_hash_functions(equality, &left, &right) || !pg::evaluable_function(left) ||
      !pg::evaluable_function(right) || !evaluable_type(left_type) || !evaluable_type(right_type) ||
      hash_ignores_collation(left_type, collation) || hash_ignores_collation(right_type, collation) ||
      (!OidIsValid(collation) && type_is_collatable(left_type))) {
    return std::nullopt;
  }
  // The equality of ranges claims to be hashable whatever they are ranges of.
  if ((left == F_HASH_RANGE || left == F_HASH_MULTIRANGE) &&
      !OidIsValid(lookup_type_cache(getBaseType(left_type), TYPECACHE_HASH_PROC)->hash_proc)) {
    return std::nullopt;
  }
  return std::array{Hasher{left, collation}, Hasher{right, collation}};
}

}  // namespace cachematic::capture
