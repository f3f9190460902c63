// The SQL calls for maintained entries. They check as the caller, and write as the owner of the declarations.
#include "api/arguments.hpp"
#include "capture/trial.hpp"
#include "maintain/declared.hpp"

extern "C" {
#include <access/htup_details.h>
#include <catalog/pg_proc.h>
#include <catalog/pg_type.h>
#include <executor/spi.h>
#include <utils/builtins.h>
#include <utils/syscache.h>
}

namespace cachematic::api {

namespace {

// It must fit an index entry.
constexpr std::size_t kMaxMaintainedKeyBytes = 2000;
constexpr std::size_t kMaxDeclarationBytes = std::size_t{64} << 10U;

struct Argument {
  Oid type;
  Datum value;
};

// The statement gets the caller's name as $1, and then the arguments. It gives one value, never null.
Datum as_owner(FunctionCallInfo fcinfo, const char* statement, std::initializer_list<Argument> arguments) {
  Oid caller = InvalidOid;
  int security = 0;
  GetUserIdAndSecContext(&caller, &security);
  pg::Array<Oid> types;
  pg::Array<Datum> values;
  types.push(NAMEOID);
  values.push(DirectFunctionCall1(namein, CStringGetDatum(GetUserNameFromId(caller, false))));
  for (const Argument& argument : arguments) {
    types.push(argument.type);
    values.push(argument.value);
  }
  HeapTuple function = SearchSysCacheCopy1(PROCOID, ObjectIdGetDatum(fcinfo->flinfo->fn_oid));
  // An error's rollback restores the user.
  SetUserIdAndSecContext(reinterpret_cast<Form_pg_proc>(GETSTRUCT(function))->proowner,
                         security | SECURITY_LOCAL_USERID_CHANGE);
  SPI_connect();
  SPI_execute_with_args(statement, static_cast<int>(types.size()), types.data(), values.data(), nullptr, false, 1);
  bool null = false;
  Form_pg_attribute column = TupleDescAttr(SPI_tuptable->tupdesc, 0);
  const Datum result = SPI_datumTransfer(SPI_getbinval(SPI_tuptable->vals[0], SPI_tuptable->tupdesc, 1, &null),
                                         column->attbyval, column->attlen);
  SPI_finish();
  SetUserIdAndSecContext(caller, security);
  return result;
}

}  // namespace

CACHEMATIC_FUNCTION(maintain) {
  require_setup();
  require_argument(fcinfo, 0, "key");
  require_argument(fcinfo, 1, "query");
  require_argument(fcinfo, 2, "args");
  const char* query = text_to_cstring(PG_GETARG_TEXT_PP(1));
  ArrayType* arguments = PG_GETARG_ARRAYTYPE_P(2);
  if (key_argument(fcinfo, 0).size() > kMaxMaintainedKeyBytes) {
    ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
                    errmsg("a maintained key has at most %zu bytes", kMaxMaintainedKeyBytes)));
  }
  if (strlen(query) + VARSIZE(arguments) > kMaxDeclarationBytes) {
    ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
                    errmsg("the query and its arguments have more than %zu kB", kMaxDeclarationBytes / 1024)));
  }
  capture::trial([&] { maintain::answer_of(maintain::analyse(query, arguments)); }, maintain::require_watchable);
  as_owner(fcinfo, "SELECT cachematic._declare($1, $2, $3, $4, $5)",
           {{TEXTOID, PG_GETARG_DATUM(0)},
            {TEXTOID, PG_GETARG_DATUM(1)},
            {TEXTARRAYOID, PointerGetDatum(arguments)},
            {TEXTARRAYOID, PointerGetDatum(maintain::current_settings())}});
  PG_RETURN_VOID();
}

CACHEMATIC_FUNCTION(unmaintain) {
  require_setup();
  key_argument(fcinfo, 0);
  return as_owner(fcinfo, "SELECT cachematic._undeclare($1, $2)", {{TEXTOID, PG_GETARG_DATUM(0)}});
}

CACHEMATIC_FUNCTION(keep_maintained) {
  require_setup();
  require_argument(fcinfo, 0, "keys");
  require_argument(fcinfo, 1, "idle");
  duration_argument(fcinfo, 1, "idle");
  return as_owner(fcinfo, "SELECT cachematic._keep($1, $2, $3)",
                  {{TEXTARRAYOID, PG_GETARG_DATUM(0)}, {INTERVALOID, PG_GETARG_DATUM(1)}});
}

}  // namespace cachematic::api
