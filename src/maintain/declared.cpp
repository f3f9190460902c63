#include "maintain/declared.hpp"

#include "capture/attempt.hpp"
#include "capture/trial.hpp"
#include "maintain/recipe.hpp"

extern "C" {
#include <access/htup_details.h>
#include <catalog/pg_type.h>
#include <funcapi.h>
#include <mb/pg_wchar.h>
#include <parser/analyze.h>
#include <utils/builtins.h>
#include <utils/fmgroids.h>
#include <utils/guc_tables.h>
#include <utils/jsonb.h>
#include <utils/lsyscache.h>
}

namespace cachematic::maintain {

namespace {

constexpr std::array kSettings{"search_path",
                               "TimeZone",
                               "DateStyle",
                               "IntervalStyle",
                               "extra_float_digits",
                               "bytea_output",
                               "lc_monetary",
                               "lc_numeric",
                               "lc_time",
                               "default_text_search_config",
                               "row_security",
                               "standard_conforming_strings",
                               "array_nulls",
                               "transform_null_equals",
                               "timezone_abbreviations",
                               "xmloption"};

// Null for a null element.
pg::Array<char*> texts_of(ArrayType* array) {
  pg::Array<char*> texts;
  ArrayIterator elements = array_create_iterator(array, 0, nullptr);
  Datum element = 0;
  for (bool null = false; array_iterate(elements, &element, &null);)
    texts.push(null ? nullptr : TextDatumGetCString(element));
  return texts;
}

struct Receiver {
  DestReceiver base;
  bool (*take)(TupleTableSlot*, void*);
  void* argument;
};

}  // namespace

Analysed analyse(const char* text, ArrayType* arguments) {
  const pg::Array<char*> texts = texts_of(arguments);
  const int count = static_cast<int>(texts.size());
  Oid* types = pg::make<Oid>(count + 1);
  std::fill_n(types, count, TEXTOID);
  Query* query = nullptr;
  if (!capture::attempt(
          [&] { query = parse_analyze_fixedparams(capture::parse_query(text, false), text, types, count, nullptr); })) {
    std::fill_n(types, count, InvalidOid);
    int wanted = count;
    query = parse_analyze_varparams(capture::parse_query(text, false), text, &types, &wanted, nullptr);
    if (wanted > count) {
      ereport(ERROR, (errcode(ERRCODE_UNDEFINED_PARAMETER),
                      errmsg("the query uses $%d, and was given %d arguments", wanted, count)));
    }
  }
  ParamListInfo parameters = makeParamList(count);
  for (int i = 0; i < count; i++) {
    const Oid type = OidIsValid(types[i]) && types[i] != UNKNOWNOID ? types[i] : TEXTOID;
    Oid input = InvalidOid;
    Oid parameter = InvalidOid;
    getTypeInputInfo(type, &input, &parameter);
    parameters->params[i] = {OidInputFunctionCall(input, texts[i], parameter, -1), texts[i] == nullptr,
                             PARAM_FLAG_CONST, type};
  }
  return {text, query, parameters};
}

void each_row(const Analysed& analysed, bool new_snapshot, bool (*take)(TupleTableSlot*, void*), void* argument) {
  Receiver receiver{*None_Receiver, take, argument};
  receiver.base.receiveSlot = [](TupleTableSlot* row, DestReceiver* self) {
    return reinterpret_cast<Receiver*>(self)->take(row, reinterpret_cast<Receiver*>(self)->argument);
  };
  capture::run_query(pg::as<Query>(copyObjectImpl(analysed.query)), analysed.text, analysed.parameters, &receiver.base,
                     new_snapshot);
}

std::string_view answer_of(const Analysed& analysed) {
  FmgrInfo to_jsonb;
  fmgr_info(F_TO_JSONB, &to_jsonb);
  fmgr_info_set_expr(
      pg::as<Node>(makeFuncExpr(F_TO_JSONB, JSONBOID, pg::list_of({makeNullConst(RECORDOID, -1, InvalidOid)}),
                                InvalidOid, InvalidOid, COERCE_EXPLICIT_CALL)),
      &to_jsonb);
  MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "cachematic row", ALLOCSET_DEFAULT_SIZES);
  // Not the row's own type: a scan that projects nothing gives the names of its table's columns, or none.
  TupleDesc type = BlessTupleDesc(ExecCleanTypeFromTL(analysed.query->targetList));
  pg::Buffer value(CurrentMemoryContext);
  value.push('[');
  each_row(analysed, true, [&](TupleTableSlot* row) {
    MemoryContext caller = MemoryContextSwitchTo(scratch);
    slot_getallattrs(row);
    const Datum record = HeapTupleGetDatum(heap_form_tuple(type, row->tts_values, row->tts_isnull));
    Jsonb* object = DatumGetJsonbP(FunctionCall1(&to_jsonb, record));
    const char* local = JsonbToCString(nullptr, &object->root, VARSIZE(object));
    const std::string_view json = pg_server_to_any(local, static_cast<int>(strlen(local)), PG_UTF8);
    if (value.size() > 1) value.append(", ", 2);
    if (value.size() + json.size() >= kMaxValueBytes) {
      ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
                      errmsg("the value is larger than %zu kB", kMaxValueBytes / 1024),
                      errhint("Select fewer rows or columns.")));
    }
    value.append(json.data(), json.size());
    MemoryContextSwitchTo(caller);
    MemoryContextReset(scratch);
    return true;
  });
  MemoryContextDelete(scratch);
  value.push(']');
  return value.bytes();
}

void require_watchable(const capture::Scope& scope) {
  if (!scope.refused() && scope.ttl_reason == nullptr && scope.record.inner_count() == 0) return;
  const std::string_view reason = scope.refused()               ? scope.reason
                                  : scope.ttl_reason != nullptr ? scope.ttl_reason
                                                                : "it calls depend_on()";
  // The advice after the semicolon is for scopes.
  ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                  errmsg("the query cannot be maintained: %.*s",
                         static_cast<int>(std::min(reason.rfind(';'), reason.size())), reason.data())));
}

ArrayType* current_settings() {
  pg::Array<Datum> texts;
  const auto add = [&](const char* name) {
    texts.push(CStringGetTextDatum(name));
    texts.push(CStringGetTextDatum(GetConfigOptionByName(name, nullptr, false)));
  };
  for (const char* name : kSettings) add(name);
  for (const config_generic* setting : std::span(get_guc_variables(), GetNumConfigOptions())) {
    if ((setting->flags & GUC_CUSTOM_PLACEHOLDER) != 0) add(setting->name);
  }
  return construct_array(texts.data(), static_cast<int>(texts.size()), TEXTOID, -1, false, TYPALIGN_INT);
}

void assume_settings(ArrayType* settings) {
  const pg::Array<char*> texts = texts_of(settings);
  for (std::size_t i = 0; i + 1 < texts.size(); i += 2) {
    if (texts[i] != nullptr)
      set_config_option(texts[i], texts[i + 1], PGC_USERSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, ERROR, false);
  }
}

}  // namespace cachematic::maintain
