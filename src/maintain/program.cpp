#include "maintain/program.hpp"

extern "C" {
#include <access/htup_details.h>
#include <catalog/pg_type.h>
#include <mb/pg_wchar.h>
#include <utils/builtins.h>
#include <utils/bytea.h>
#include <utils/float.h>
#include <utils/fmgroids.h>
#include <utils/json.h>
#include <utils/jsonb.h>
#include <utils/lsyscache.h>
}

namespace cachematic::maintain {

namespace {

std::string_view in_utf8(const char* text) {
  return pg_server_to_any(text, static_cast<int>(strlen(text)), PG_UTF8);
}

}  // namespace

std::optional<std::string_view> key_in(const invalidator::Row& row, const List* columns) {
  pg::Buffer key;
  if (row.slot == nullptr || columns == NIL || !row.knows(columns)) return std::nullopt;
  for (int n = 0; n < list_length(columns); n++) {
    const int index = list_nth_int(columns, n) - 1;
    if (row.slot->tts_isnull[index]) return std::nullopt;
    append_key(key, row.slot->tts_values[index], TupleDescAttr(row.slot->tts_tupleDescriptor, index));
  }
  return key.bytes();
}

std::string_view flatten(TupleTableSlot* row) {
  for (int i = 0; i < row->tts_tupleDescriptor->natts; i++) {
    if (!row->tts_isnull[i] && TupleDescAttr(row->tts_tupleDescriptor, i)->attlen == -1) {
      row->tts_values[i] = PointerGetDatum(PG_DETOAST_DATUM_PACKED(row->tts_values[i]));
    }
  }
  HeapTuple tuple = heap_form_tuple(row->tts_tupleDescriptor, row->tts_values, row->tts_isnull);
  return {reinterpret_cast<char*>(tuple->t_data), tuple->t_len};
}

Program::Program(std::string_view encoded_recipe) : encoded(encoded_recipe) {
  memory_.fill([&] { compile(); });
}

void Program::compile() {
  recipe = Recipe::decode(encoded.c_str());
  time_zone_ = pg_tzset(recipe.style.time_zone);
  if (time_zone_ == nullptr) elog(ERROR, "time zone \"%s\" is not known", recipe.style.time_zone);
  for (const Source& source : recipe.sources) {
    TupleDesc type = source.row_type();
    Table& table = tables.push(
        {source, {MakeSingleTupleTableSlot(type, &TTSOpsVirtual), MakeSingleTupleTableSlot(type, &TTSOpsVirtual)}, {}});
    if (source.filter != nullptr) table.conditions.push(Expression::compile(source.filter));
  }
  for (Node* condition : pg::Each<Node>(recipe.conditions)) tables[0].conditions.push(Expression::compile(condition));
  for (const Order& order : recipe.orders) {
    SortSupportData& support = sort_keys.push({order.source, Expression::compile(order.expression), {}}).order;
    support.ssup_cxt = CurrentMemoryContext;
    support.ssup_collation = exprCollation(order.expression);
    support.ssup_nulls_first = order.clause->nulls_first;
    PrepareSortSupportFromOrderingOp(order.clause->sortop, &support);
  }
  for (const Output& output : recipe.outputs) {
    Column& column = columns_.push({});
    if (output.expression == nullptr) continue;
    column.expression = Expression::compile(output.expression);
    column.type = getBaseType(exprType(output.expression));
    column.is_enum = type_is_enum(column.type);
    fmgr_info(F_TO_JSONB, &column.to_jsonb);
    fmgr_info_set_expr(
        pg::as<Node>(makeFuncExpr(F_TO_JSONB, JSONBOID, pg::list_of({makeNullConst(column.type, -1, InvalidOid)}),
                                  InvalidOid, InvalidOid, COERCE_EXPLICIT_CALL)),
        &column.to_jsonb);
  }
  order_members();
  shows_target_alone = recipe.method == Method::kLink &&
                       std::ranges::all_of(recipe.outputs, [](const Output& output) { return output.source == 1; });
}

// jsonb keeps the last of equal keys, and puts shorter ones first.
void Program::order_members() {
  const auto name = [&](const Member& member) { return std::string_view(recipe.outputs[member.output].name); };
  for (int n = static_cast<int>(recipe.outputs.size()) - 1; n >= 0; n--) {
    if (std::ranges::find(members, name({{}, n}), name) == members.end()) members.push({{}, n});
  }
  std::ranges::sort(members, {}, [&](const Member& member) { return std::pair(name(member).size(), name(member)); });
  for (Member& member : members) {
    StringInfo lead = makeStringInfo();
    if (&member != members.begin()) appendStringInfoString(lead, ", ");
    escape_json(lead, name(member).data());
    appendStringInfoString(lead, ": ");
    member.lead = in_utf8(lead->data);
  }
}

TupleTableSlot* Program::open(int source, std::string_view row) const {
  TupleTableSlot* slot = ExecClearTuple(tables[source].slots[0]);
  HeapTupleData tuple{static_cast<uint32>(row.size()), {}, InvalidOid, pg::as<HeapTupleHeaderData>(row.data())};
  heap_deform_tuple(&tuple, slot->tts_tupleDescriptor, slot->tts_values, slot->tts_isnull);
  return ExecStoreVirtualTuple(slot);
}

std::string_view Program::key_of(int source, std::string_view row) const {
  return key_in({open(source, row), nullptr}, tables[source].source.key).value_or("");
}

std::optional<std::string_view> Program::target_key(std::string_view link) const {
  if (recipe.method != Method::kLink) return std::nullopt;
  return key_in({open(0, link), nullptr}, lappend_int(NIL, recipe.link));
}

TupleTableSlot* Program::project(int source, const invalidator::Row& row, std::string_view held) const {
  const Table& table = tables[source];
  const TupleTableSlot* before = row.known != nullptr && !held.empty() ? open(source, held) : nullptr;
  TupleTableSlot* slot = ExecClearTuple(table.slots[1]);
  std::fill_n(slot->tts_isnull, slot->tts_tupleDescriptor->natts, true);
  for (const auto* column : pg::Each<Var>(table.source.columns)) {
    const int index = column->varattno - 1;
    const TupleTableSlot* from = row.known == nullptr || row.known[index] ? row.slot : before;
    if (from == nullptr) return nullptr;
    slot->tts_values[index] = from->tts_values[index];
    slot->tts_isnull[index] = from->tts_isnull[index];
  }
  return ExecStoreVirtualTuple(slot);
}

bool Program::passes(int source, TupleTableSlot* row, Evaluator& evaluator) const {
  return std::ranges::all_of(tables[source].conditions, [&](const Expression& condition) {
    const NullableDatum result = evaluator.evaluate(condition, row);
    return !result.isnull && DatumGetBool(result.value);
  });
}

NullableDatum Program::evaluate(int output, TupleTableSlot* row, Evaluator& evaluator) const {
  const Expression& expression = columns_[output].expression;
  return expression.state != nullptr ? evaluator.evaluate(expression, row) : NullableDatum{};
}

// Integers and text come out as they would through jsonb, at a fraction of the cost.
void Program::write_value(StringInfo out, Column& column, NullableDatum value) {
  if (value.isnull) return appendStringInfoString(out, "null");
  // to_jsonb() would look for a user's cast from an enum, and call it.
  if (column.is_enum) return escape_json(out, OidOutputFunctionCall(F_ENUM_OUT, value.value));
  if (column.type == TEXTOID || column.type == VARCHAROID) return escape_json(out, TextDatumGetCString(value.value));
  if (column.type == INT4OID || column.type == INT8OID) {
    enlargeStringInfo(out, MAXINT8LEN + 1);
    out->len += pg_lltoa(column.type == INT4OID ? DatumGetInt32(value.value) : DatumGetInt64(value.value),
                         out->data + out->len);
    return;
  }
  Jsonb* json = DatumGetJsonbP(FunctionCall1(&column.to_jsonb, value.value));
  JsonbToCString(out, &json->root, VARSIZE(json));
}

std::string_view Program::write_object(std::array<std::string_view, 2> rows, Evaluator& evaluator) const {
  // Nothing else in the invalidator depends on these, so they are left as they are set.
  session_timezone = time_zone_;
  IntervalStyle = recipe.style.interval_style;
  extra_float_digits = recipe.style.extra_float_digits;
  bytea_output = recipe.style.bytea_output;
  std::array<TupleTableSlot*, 2> slots{};
  pg::Buffer out;
  StringInfo local = makeStringInfo();
  out.push('{');
  for (const Member& member : members) {
    const int source = recipe.outputs[member.output].source;
    if (slots.at(source) == nullptr) slots.at(source) = open(source, rows.at(source));
    resetStringInfo(local);
    write_value(local, columns_[member.output], evaluate(member.output, slots.at(source), evaluator));
    for (const std::string_view part : {member.lead, in_utf8(local->data)}) out.append(part.data(), part.size());
  }
  out.push('}');
  pfree(local->data);
  return out.bytes();
}

}  // namespace cachematic::maintain
