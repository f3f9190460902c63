#include "api/arguments.hpp"

#include "capture/link.hpp"
#include "pg/array.hpp"

extern "C" {
#include <access/detoast.h>
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/pg_extension.h>
#include <mb/pg_wchar.h>
#include <utils/builtins.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
#include <utils/timestamp.h>
}

namespace cachematic::api {

namespace {

// The versions of the SQL script that this library serves; its own comes last.
constexpr std::array<std::string_view, 1> kVersions{"1.0"};

const char* installed_version() {
  Relation catalog = table_open(ExtensionRelationId, AccessShareLock);
  ScanKeyData key;
  ScanKeyInit(&key, Anum_pg_extension_extname, BTEqualStrategyNumber, F_NAMEEQ, CStringGetDatum("cachematic"));
  SysScanDesc scan = systable_beginscan(catalog, ExtensionNameIndexId, true, nullptr, 1, &key);
  HeapTuple tuple = systable_getnext(scan);
  bool null = false;
  const char* version =
      HeapTupleIsValid(tuple)
          ? TextDatumGetCString(heap_getattr(tuple, Anum_pg_extension_extversion, RelationGetDescr(catalog), &null))
          : "none";
  systable_endscan(scan);
  table_close(catalog, AccessShareLock);
  return version;
}

// From SQL_ASCII nothing is converted, and bytes that are not UTF-8 are an error.
std::string_view in_utf8(const text* value, const char* what, std::size_t limit) {
  std::string_view converted;
  const std::size_t size = toast_raw_datum_size(PointerGetDatum(value)) - VARHDRSZ;
  // No conversion to UTF-8 makes a text shorter than a quarter.
  if (size <= 4 * limit) converted = pg_server_to_any(text_to_cstring(value), static_cast<int>(size), PG_UTF8);
  if (size > 4 * limit || converted.size() > limit) {
    ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("%s is longer than %zu bytes", what, limit),
                    errhint("Use a hash of its longer parts.")));
  }
  return converted;
}

}  // namespace

void require_setup() {
  static bool checked = false;
  if (checked) return;
  if (pg::shared == nullptr) {
    ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE), errmsg("%s", capture::obstacle()->detail),
                    errhint("%s", capture::obstacle()->hint)));
  }
  const char* version = installed_version();
  if (std::ranges::find(kVersions, version) == kVersions.end()) {
    ereport(ERROR,
            (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
             errmsg("the loaded cachematic library is version %s, and does not serve version %s of the extension",
                    kVersions.back().data(), version),
             errhint("Run ALTER EXTENSION cachematic UPDATE; or, if the extension is the newer, install its library "
                     "and restart the server.")));
  }
  checked = true;
}

void require_argument(FunctionCallInfo fcinfo, int n, const char* what) {
  if (PG_ARGISNULL(n)) ereport(ERROR, (errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("%s must not be null", what)));
}

std::string_view key_of(const text* key) {
  if (key == nullptr) ereport(ERROR, (errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("key must not be null")));
  const std::string_view converted = in_utf8(key, "key", protocol::kMaxKeyBytes);
  if (converted.empty()) ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("key must not be empty")));
  return converted;
}

std::string_view key_argument(FunctionCallInfo fcinfo, int n) {
  return key_of(PG_ARGISNULL(n) ? nullptr : reinterpret_cast<text*>(PG_GETARG_POINTER(n)));
}

std::string_view name_of(const text* name, std::string_view key) {
  if (name != nullptr) return in_utf8(name, "name", protocol::kMaxNameBytes);
  const std::string_view head = key.substr(0, key.find(':'));
  return head.substr(
      0, pg_encoding_mbcliplen(PG_UTF8, head.data(), static_cast<int>(head.size()), protocol::kMaxNameBytes));
}

protocol::Instant duration_argument(FunctionCallInfo fcinfo, int n, const char* what) {
  constexpr double kCentury = 100.0 * SECS_PER_YEAR * protocol::kSecond;
  const Interval* interval = PG_GETARG_INTERVAL_P(n);
  const double days = static_cast<double>(interval->month) * DAYS_PER_MONTH + interval->day;
  const double nanoseconds = (days * USECS_PER_DAY + static_cast<double>(interval->time)) * protocol::kMicrosecond;
  if (nanoseconds < 0)
    ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("%s must not be negative", what)));
  return static_cast<protocol::Instant>(std::min(nanoseconds, kCentury));
}

}  // namespace cachematic::api
