#include "pg/functions.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/transam.h>
#include <catalog/pg_language.h>
#include <catalog/pg_proc.h>
#include <commands/proclang.h>
#include <utils/builtins.h>
#include <utils/fmgroids.h>
#include <utils/hsearch.h>
#include <utils/inval.h>
#include <utils/plancache.h>
#include <utils/syscache.h>
}

namespace cachematic::pg {

namespace {

// In these lists, a * at either end of a name stands for any text.

// Stable built-ins that depend on settings or on the definition of a type, and on nothing else.
constexpr std::string_view kSafeStable =
    "*_in *_out *_recv *_send anytextcat textanycat array_to_json array_to_string bpcharrecv bpcharsend namerecv "
    "namesend textrecv textsend varcharrecv varcharsend concat concat_ws convert convert_from convert_to "
    "current_database current_schema current_schemas current_setting current_user session_user getpgusername "
    "getdatabaseencoding get_current_ts_config pg_client_encoding pg_char_to_encoding pg_encoding_to_char pg_typeof "
    "pg_collation_for date date_* enum_* extract format generate_series in_range interval_pl_timestamptz json_* "
    "jsonb_* length make_timestamptz money numeric overlaps quote_literal quote_nullable row_to_json time timestamp "
    "timestamp_* timestamptz timestamptz_* timezone to_char to_date to_json to_jsonb to_number to_timestamp "
    "*to_tsquery to_tsvector ts_headline ts_match_* ts_parse ts_token_type xml xml_is_well_formed regconfigin "
    "regconfigout regdictionaryin regdictionaryout regclassout regtypeout";
// A cast from time to timetz takes the zone's offset from today.
constexpr std::string_view kClock =
    "now age timetz statement_timestamp transaction_timestamp clock_timestamp timeofday";
constexpr std::string_view kUndecoded = "nextval currval lastval setval pg_sequence_last_value lo_* loread lowrite";
// Marked immutable, but they read the catalogs or files, or depend on a setting.
constexpr std::string_view kFalselyImmutable = "pg_partition_root satisfies_hash_partition";
constexpr std::string_view kNotEvaluable =
    "quote_ident *xml* xpath* float4out float8out byteaout point_out line_out lseg_out box_out path_out poly_out "
    "circle_out cube_out";
// Contributed modules whose stable functions read settings and text search dictionaries only.
constexpr std::string_view kSafeLibraries =
    "*/citext */hstore */pg_trgm */unaccent */ltree */_int */cube */earthdistance */btree_gist */tablefunc */isn";

uint64 version = 1;
HTAB* cache = nullptr;

bool matches(std::string_view pattern, std::string_view name) {
  const bool open_start = pattern.starts_with('*');
  const bool open_end = pattern.ends_with('*');
  pattern = pattern.substr(open_start ? 1 : 0, pattern.size() - (open_start ? 1 : 0) - (open_end ? 1 : 0));
  if (open_start && open_end) return name.find(pattern) != std::string_view::npos;
  if (open_start) return name.ends_with(pattern);
  return open_end ? name.starts_with(pattern) : name == pattern;
}

bool listed(std::string_view list, std::string_view name) {
  while (!list.empty()) {
    const std::size_t end = std::min(list.find(' '), list.size());
    if (matches(list.substr(0, end), name)) return true;
    list.remove_prefix(std::min(end + 1, list.size()));
  }
  return false;
}

Reach reach_of_builtin(Form_pg_proc row) {
  const std::string_view name = NameStr(row->proname);
  if (listed(kUndecoded, name)) return Reach::kUndecoded;
  if (row->provolatile == PROVOLATILE_IMMUTABLE)
    return listed(kFalselyImmutable, name) ? Reach::kServer : Reach::kWatched;
  if (row->oid == F_TIMETZ_TIMESTAMPTZ) return Reach::kWatched;
  if (row->oid == F_TIMEZONE_TEXT_TIMETZ || listed(kClock, name)) return Reach::kClock;
  if (row->provolatile == PROVOLATILE_VOLATILE) return Reach::kVolatile;
  return listed(kSafeStable, name) ? Reach::kWatched : Reach::kServer;
}

const char* text_column(HeapTuple tuple, AttrNumber column) {
  bool null = false;
  const Datum value = SysCacheGetAttr(PROCOID, tuple, column, &null);
  return null ? "" : TextDatumGetCString(value);
}

Reach reach_of_users(HeapTuple tuple) {
  auto* row = reinterpret_cast<Form_pg_proc>(GETSTRUCT(tuple));
  const char* library = text_column(tuple, Anum_pg_proc_probin);
  if (matches("*/cachematic", library)) {
    const bool ours =
        listed("*_scope *_depend_on *_last_refusal *_sync *_report", text_column(tuple, Anum_pg_proc_prosrc));
    return ours ? Reach::kOurs : Reach::kServer;
  }
  if (row->provolatile == PROVOLATILE_IMMUTABLE) return Reach::kWatched;
  // A procedure cannot be declared anything but volatile; its statements speak for it.
  if (row->provolatile == PROVOLATILE_VOLATILE && row->prokind != PROKIND_PROCEDURE) return Reach::kVolatile;
  if (row->prolang == SQLlanguageId || row->prolang == get_language_oid("plpgsql", true)) return Reach::kWatched;
  if (row->prolang == INTERNALlanguageId) {
    const Oid builtin = fmgr_internal_function(text_column(tuple, Anum_pg_proc_prosrc));
    return OidIsValid(builtin) ? describe_function(builtin).reach : Reach::kOpaque;
  }
  return listed(kSafeLibraries, library) ? Reach::kWatched : Reach::kOpaque;
}

Function look_up(Oid oid) {
  Function function{oid, version, Reach::kServer, false, false, false, InvalidOid, {}};
  HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(oid));
  if (!HeapTupleIsValid(tuple)) return function;
  auto* row = reinterpret_cast<Form_pg_proc>(GETSTRUCT(tuple));
  function.reach = oid < FirstUnpinnedObjectId ? reach_of_builtin(row) : reach_of_users(tuple);
  function.immutable = row->provolatile == PROVOLATILE_IMMUTABLE;
  function.compiled = row->prolang == INTERNALlanguageId || row->prolang == ClanguageId;
  function.evaluable = function.immutable && function.compiled && function.reach == Reach::kWatched &&
                       row->prokind == PROKIND_FUNCTION && !row->proretset && !row->prosecdef &&
                       heap_attisnull(tuple, Anum_pg_proc_proconfig, nullptr) &&
                       !listed(kNotEvaluable, NameStr(row->proname));
  function.schema = row->pronamespace;
  function.name = row->proname;
  ReleaseSysCache(tuple);
  return function;
}

bool heard_unlocked_change = true;

void start_listening() {
  HASHCTL shape{};
  shape.keysize = sizeof(Oid);
  shape.entrysize = sizeof(Function);
  cache = hash_create("cachematic functions", 64, &shape, HASH_ELEM | HASH_BLOBS);
  for (const int catalog : {PROCOID, TYPEOID, NAMESPACEOID, AUTHMEMROLEMEM, AUTHOID}) {
    CacheRegisterSyscacheCallback(
        catalog,
        [](Datum, int changed, uint32 hash) {
          if (hash == kReplanMark) return;
          version++;
          // Types come and go with temporary tables, which must not keep every session planning.
          heard_unlocked_change |= changed != TYPEOID;
        },
        0);
  }
  CacheRegisterRelcacheCallback([](Datum, Oid) { version++; }, 0);
}

}  // namespace

uint64 catalog_version() {
  if (cache == nullptr) start_listening();
  return version;
}

void repeat_unlocked_invalidations() {
  if (cache == nullptr) start_listening();
  if (!heard_unlocked_change) return;
  CallSyscacheCallbacks(AUTHMEMROLEMEM, 0);
  ResetPlanCache();
  heard_unlocked_change = false;
}

Function describe_function(Oid oid) {
  const uint64 current = catalog_version();
  const auto* known = static_cast<Function*>(hash_search(cache, &oid, HASH_FIND, nullptr));
  if (known != nullptr && known->catalog_version == current) return *known;
  const Function function = look_up(oid);
  *static_cast<Function*>(hash_search(cache, &oid, HASH_ENTER, nullptr)) = function;
  return function;
}

}  // namespace cachematic::pg
