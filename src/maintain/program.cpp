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

Program::Program(std::string_view encoded) : text(encoded) {
  memory_.fill([&] { compile(); });
}

void Program::compile() {
  recipe = Recipe::decode(text.c_str());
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
    // to_jsonb() would look for a user's cast from an enum, and call it.
    const Oid type = getBaseType(exprType(output.expression));
    column.is_enum = type_is_enum(type);
    fmgr_info(F_TO_JSONB, &column.to_jsonb);
    fmgr_info_set_expr(
        pg::as<Node>(makeFuncExpr(F_TO_JSONB, JSONBOID,
                                  pg::list_of({makeNullConst(column.is_enum ? TEXTOID : type, -1, InvalidOid)}),
                                  InvalidOid, InvalidOid, COERCE_EXPLICIT_CALL)),
        &column.to_jsonb);
  }
  order_members();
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

pg::Buffer Program::write_outputs(int source, TupleTableSlot* row, Evaluator& evaluator) const {
  // Nothing else in the invalidator depends on these, so they are left as they are set.
  session_timezone = time_zone_;
  IntervalStyle = recipe.style.interval_style;
  extra_float_digits = recipe.style.extra_float_digits;
  bytea_output = recipe.style.bytea_output;
  pg::Buffer out;
  for (const Member& member : members) {
    if (recipe.outputs[member.output].source != source) continue;
    Column& column = columns_[member.output];
    NullableDatum value = evaluate(member.output, row, evaluator);
    if (column.is_enum && !value.isnull)
      value.value = CStringGetTextDatum(OidOutputFunctionCall(F_ENUM_OUT, value.value));
    Jsonb* json = value.isnull ? nullptr : DatumGetJsonbP(FunctionCall1(&column.to_jsonb, value.value));
    protocol::put_bytes(out, json == nullptr ? "null" : in_utf8(JsonbToCString(nullptr, &json->root, VARSIZE(json))));
  }
  return out;
}

}  // namespace cachematic::maintain
