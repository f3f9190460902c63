#include "core/key_set.hpp"
// The server's headers go last.
#include "api/describe.hpp"
#include "capture/attempt.hpp"

extern "C" {
#include <access/relation.h>
#include <catalog/pg_type.h>
#include <lib/stringinfo.h>
#include <utils/builtins.h>
#include <utils/lsyscache.h>
#include <utils/rel.h>
#include <utils/ruleutils.h>
}

namespace cachematic::api {

namespace {

using pg::as;
using pg::Presence;

class Describer {
 public:
  Describer(const pg::Form& form, std::string_view values, Description& result) : form_(form), result_(result) {
    const char* at = values.empty() ? nullptr : pg::copy(CurrentMemoryContext, values).data();
    for (const auto* argument : pg::Each<Param>(form.arguments)) {
      pg::Storage& storage = storage_.push({});
      get_typlenbyval(argument->paramtype, &storage.length, &storage.by_value);
      if (at != nullptr) values_.push(pg::get_value(at, storage));
    }
    if (at != nullptr) result.returned = static_cast<pg::Returned>(*at);
    has_values_ = at != nullptr;
  }

  void describe(Relation table) {
    context_ = deparse_context_for(RelationGetRelationName(table), form_.table);
    initStringInfo(&sql_);
    for (Node* condition : pg::Each<Node>(form_.conditions)) add_condition(condition);
    for (const List* test : pg::Each<List>(form_.key_tests)) add_key_test(pg::KeyTest::of(test));
    for (const List* bound : pg::Each<List>(form_.bounds)) add_bound(bound);
    result_.narrowed = sql_.len > 0;

    pg::Array<Datum> names;
    for (int i = 0; i < list_length(form_.columns); i++) {
      names.push(CStringGetTextDatum(
          NameStr(TupleDescAttr(RelationGetDescr(table), list_nth_int(form_.columns, i) - 1)->attname)));
    }
    result_.columns = construct_array(names.data(), static_cast<int>(names.size()), TEXTOID, -1, false, TYPALIGN_INT);
    result_.predicate = sql_.len > 0 ? sql_.data : "true";
  }

 private:
  bool unknown(const Param* argument) const {
    return has_values_ && values_[argument->paramid].presence == Presence::kUnknown;
  }

  const char* sql_of(Node* expression) {
    Node* with_values = pg::rewrite(expression, [&](Node* node) -> Node* {
      if (!IsA(node, Param)) return nullptr;
      Param* argument = as<Param>(copyObjectImpl(node));
      const int n = argument->paramid++;
      argument->paramkind = PARAM_EXTERN;
      if (!has_values_) return as<Node>(argument);
      return as<Node>(makeConst(argument->paramtype, -1, get_typcollation(argument->paramtype), storage_[n].length,
                                values_[n].datum, values_[n].presence == Presence::kNull, storage_[n].by_value));
    });
    return deparse_expression(with_values, context_, false, false);
  }

  void add(const char* part) { appendStringInfo(&sql_, "%s%s", sql_.len > 0 ? " AND " : "", part); }

  void add_condition(Node* condition) {
    if (pg::any_node(condition, [&](Node* at) { return IsA(at, Param) && unknown(as<Param>(at)); })) {
      result_.unknown = true;
    } else {
      add(sql_of(condition));
    }
  }

  // Only the keys' hashes are kept.
  void add_key_test(const pg::KeyTest& test) {
    if (unknown(test.set)) return;
    const char* set = "keys";
    if (has_values_) {
      const core::KeySet keys(pg::payload(values_[test.set->paramid].datum));
      set = keys.exact() ? psprintf("%zu key%s", keys.size(), keys.size() == 1 ? "" : "s") : "a Bloom filter of keys";
    }
    add(psprintf("(%s IN (/* %s */))", sql_of(pg::nth<Node>(test.hash->args, 0)), set));
  }

  // Each key compares in its own direction, so that a row comparison would not say it.
  void add_bound(const List* keys) {
    const char* rest = nullptr;
    for (int i = list_length(keys) - 1; i >= 0; i--) {
      const pg::BoundKey key = pg::BoundKey::of(pg::nth<List>(keys, i));
      if (unknown(key.last)) {
        rest = nullptr;
        continue;
      }
      const char* column = sql_of(key.expression);
      const char* last = sql_of(as<Node>(key.last));
      const char* before = get_opname(key.order->sortop);
      const char* nulls = key.order->nulls_first ? psprintf(" OR %s IS NULL", column) : "";
      if (has_values_ && values_[key.last->paramid].presence == Presence::kNull) {
        rest = psprintf("(%s%s IS NULL AND %s)", key.order->nulls_first ? "" : psprintf("%s IS NOT NULL OR ", column),
                        column, rest != nullptr ? rest : "true");
      } else if (rest == nullptr) {
        rest = psprintf("(%s %s= %s%s)", column, before, last, nulls);
      } else {
        rest = psprintf("(%s %s %s%s OR %s = %s AND %s)", column, before, last, nulls, column, last, rest);
      }
    }
    if (rest != nullptr) add(rest);
  }

  const pg::Form& form_;
  Description& result_;
  pg::Array<pg::Storage> storage_;
  pg::Array<pg::Value> values_;
  bool has_values_;
  List* context_ = NIL;
  StringInfoData sql_{};
};

}  // namespace

Description describe(const pg::Form& form, std::string_view values) {
  Description result{form.table, nullptr, nullptr, false, false, form.layout.full_rows, pg::Returned::kUnknown};
  capture::attempt([&] {
    Relation table = try_relation_open(form.table, AccessShareLock);
    if (table == nullptr) return;
    if (pg::Layout::of(table).signature == form.layout.signature) Describer(form, values, result).describe(table);
    relation_close(table, AccessShareLock);
  });
  return result;
}

}  // namespace cachematic::api
