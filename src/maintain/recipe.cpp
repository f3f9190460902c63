#include "maintain/recipe.hpp"

#include "pg/values.hpp"

extern "C" {
#include <catalog/pg_type.h>
#include <nodes/value.h>
#include <utils/lsyscache.h>
}

namespace cachematic::maintain {

namespace {

using pg::list_of;
using pg::nth;

List* numbers(std::initializer_list<Oid> values) {
  List* list = NIL;
  for (const Oid value : values) list = lappend_oid(list, value);
  return list;
}

Oid number(const List* node, int n) {
  return list_nth_oid(nth<List>(node, 0), n);
}
int signed_number(const List* node, int n) {
  return static_cast<int>(number(node, n));
}

// In a node that has a name, which survives nodeToString() whatever it holds.
void* named(const char* name) {
  return makeAlias(name, NIL);
}
const char* name_in(const List* node, int n) {
  return nth<Alias>(node, n)->aliasname;
}

}  // namespace

TupleDesc Source::row_type() const {
  AttrNumber last = 0;
  for (const auto* column : pg::Each<Var>(columns)) last = std::max(last, column->varattno);
  TupleDesc type = CreateTemplateTupleDesc(last);
  for (AttrNumber n = 1; n <= last; n++) TupleDescInitEntry(type, n, nullptr, BOOLOID, -1, 0);
  for (const auto* column : pg::Each<Var>(columns))
    TupleDescInitEntry(type, column->varattno, nullptr, column->vartype, column->vartypmod, 0);
  return type;
}

char* Recipe::encode() const {
  std::array<List*, 3> parts{};
  for (const Source& source : sources)
    parts[0] =
        lappend(parts[0], list_of({numbers({source.table, source.layout}), source.key, source.columns, source.filter}));
  for (const Output& output : outputs) {
    parts[1] = lappend(
        parts[1], list_of({numbers({Oid(output.kind), Oid(output.source)}), named(output.name), output.expression}));
  }
  for (const Order& order : orders)
    parts[2] = lappend(parts[2], list_of({numbers({Oid(order.source)}), order.expression, order.clause}));
  List* head = numbers(
      {Oid(method), Oid(link), Oid(style.interval_style), Oid(style.extra_float_digits), Oid(style.bytea_output)});
  return pg::encode_tree(list_of({head, named(style.time_zone), parts[0], parts[1], parts[2], conditions}));
}

Recipe Recipe::decode(const char* text) {
  const List* all = pg::as<List>(stringToNode(text));
  Recipe recipe{static_cast<Method>(number(all, 0)),
                {},
                static_cast<AttrNumber>(number(all, 1)),
                {},
                {},
                nth<List>(all, 5),
                {name_in(all, 1), signed_number(all, 2), signed_number(all, 3), signed_number(all, 4)}};
  for (const List* node : pg::Each<List>(nth<List>(all, 2))) {
    recipe.sources.push({number(node, 0), number(node, 1), nth<List>(node, 1), nth<List>(node, 2), nth<Node>(node, 3)});
  }
  for (const List* node : pg::Each<List>(nth<List>(all, 3))) {
    recipe.outputs.push(
        {static_cast<Output::Kind>(number(node, 0)), signed_number(node, 1), name_in(node, 1), nth<Node>(node, 2)});
  }
  for (const List* node : pg::Each<List>(nth<List>(all, 4)))
    recipe.orders.push({signed_number(node, 0), nth<Node>(node, 1), nth<SortGroupClause>(node, 2)});
  return recipe;
}

void append_key(pg::Buffer& key, Datum value, Form_pg_attribute column) {
  if (column->attlen == -1)
    return protocol::put_bytes(key, pg::payload(PointerGetDatum(PG_DETOAST_DATUM_PACKED(value))));
  if (!column->attbyval) return key.append(DatumGetPointer(value), column->attlen);
  protocol::put<int64>(key, column->attlen == 2   ? DatumGetInt16(value)
                            : column->attlen == 4 ? DatumGetInt32(value)
                                                  : DatumGetInt64(value));
}

}  // namespace cachematic::maintain
