#include "capture/statement.hpp"

extern "C" {
#include <access/detoast.h>
#include <nodes/params.h>
#include <utils/guc.h>
#include <utils/guc_tables.h>
#include <utils/lsyscache.h>
}

namespace cachematic::capture {

namespace {

using protocol::put;
using protocol::put_bytes;

constexpr std::size_t kMaxResultBytes = std::size_t{256} << 10U;
constexpr std::size_t kMaxStatementBytes = std::size_t{32} << 10U;

std::span<config_generic*> all_settings() {
  return {get_guc_variables(), static_cast<std::size_t>(GetNumConfigOptions())};
}

bool is_custom(const config_generic* setting) {
  return (setting->flags & GUC_CUSTOM_PLACEHOLDER) != 0;
}

// The rest come from the server's files, and are the same in every process.
bool is_sessions_own(const config_generic* setting) {
  return is_custom(setting) ||
         (setting->source >= PGC_S_GLOBAL && setting->source != PGC_S_OVERRIDE && setting->context >= PGC_SUSET);
}

// These say how a session is run, not what its statements return. Whoever reads one by name is not rechecked.
bool stays_behind(std::string_view name) {
  return name == "role" || name == "session_authorization" || name == "seed" || name == "exit_on_error" ||
         name == "application_name" || (name.starts_with("transaction_") && name.find('.') == std::string_view::npos) ||
         name.starts_with("cachematic.");
}

// A real is written here, as the server shows only six of its digits.
void put_setting(pg::Buffer& out, const config_generic* setting) {
  std::array<char, 32> digits{};
  const char* value = digits.data();
  if (setting->vartype == PGC_REAL) {
    snprintf(digits.data(), digits.size(), "%.17g", *reinterpret_cast<const config_real*>(setting)->variable);
  } else {
    value = GetConfigOption(setting->name, false, false);
  }
  put_bytes(out, setting->name);
  put_bytes(out, value == nullptr ? "" : value);
}

bool write_parameters(pg::Buffer& out, const QueryDesc* query) {
  ParamListInfo parameters = query->params;
  if (parameters == nullptr) return true;
  if (parameters->paramFetch != nullptr) return false;
  for (const ParamExternData& parameter : std::span(parameters->params, parameters->numParams)) {
    // An anonymous row's type has a meaning in this process alone.
    if (!OidIsValid(parameter.ptype) || get_typtype(parameter.ptype) == TYPTYPE_PSEUDO) return false;
    // An SQL function's has the collation of its call.
    if (query->dest->mydest == DestSQLFunction && type_is_collatable(parameter.ptype)) return false;
    pg::Storage storage{};
    get_typlenbyval(parameter.ptype, &storage.length, &storage.by_value);
    Datum value = parameter.value;
    if (!parameter.isnull && storage.length == -1) {
      if (toast_raw_datum_size(value) > kMaxStatementBytes) return false;
      value = PointerGetDatum(PG_DETOAST_DATUM(value));
    }
    put(out, parameter.ptype);
    pg::put_value(out, storage, {parameter.isnull ? pg::Presence::kNull : pg::Presence::kKnown, value});
  }
  return true;
}

}  // namespace

void ResultHash::open(uint64 query_digest, bool sorted) {
  *this = {true, sorted, query_digest, 0};
}

void ResultHash::add(Workspace& work, TupleTableSlot* row, const List* targets) {
  if (!usable) return;
  slot_getallattrs(row);
  MemoryContext caller = MemoryContextSwitchTo(work.scratch()->ecxt_per_tuple_memory);
  uint64 hash = 1;
  bytes += 32;
  for (const auto* target : pg::Each<TargetEntry>(targets)) {
    if (target->resjunk) continue;
    const int index = target->resno - 1;
    const pg::Storage storage = pg::storage_of(row->tts_tupleDescriptor, index);
    Datum column = row->tts_values[index];
    const bool variable = !row->tts_isnull[index] && storage.length == -1;
    bytes += variable ? toast_raw_datum_size(column) : sizeof(Datum);
    if (bytes > kMaxResultBytes) break;
    if (variable) column = PointerGetDatum(PG_DETOAST_DATUM_PACKED(column));
    hash = pg::hash_stored(hash, column, row->tts_isnull[index], storage);
  }
  MemoryContextSwitchTo(caller);
  usable = bytes <= kMaxResultBytes;
  // A sum is the same in any order.
  value = ordered ? protocol::hash(hash, value) : value + protocol::hash(hash, 0);
}

void write_context(pg::Buffer& out) {
  put(out, GetUserId());
  for (const config_generic* setting : all_settings()) {
    if (is_sessions_own(setting) && !stays_behind(setting->name)) put_setting(out, setting);
  }
}

bool has_own_zone_abbreviations() {
  // The record of a built-in setting never moves.
  static const config_generic* setting = nullptr;
  if (setting == nullptr) {
    setting = *std::ranges::find_if(
        all_settings(), [](const config_generic* at) { return strcmp(at->name, "timezone_abbreviations") == 0; });
  }
  return is_sessions_own(setting);
}

uint64 context_digest() {
  pg::Buffer context;
  write_context(context);
  const uint64 digest = protocol::hash(context.bytes());
  pfree(context.data());
  return digest;
}

void add_statement(Scope& scope, const QueryDesc* query, const protocol::StatementHead& head) {
  if (InSecurityRestrictedOperation() || InNoForceRLSOperation()) return;
  const std::string_view text = text_of(query);
  pg::Buffer parameters;
  if (text.size() > kMaxStatementBytes || !write_parameters(parameters, query)) return;
  pg::Buffer context;
  write_context(context);
  if (context.size() + parameters.size() > kMaxStatementBytes) return;
  scope.record.add_statement(head, context.bytes(), text, parameters.bytes());
}

Likeness assume_context(std::string_view context) {
  protocol::Reader in(context);
  const Oid role = in.get<Oid>();
  pg::Array<std::string_view> names;
  while (!in.done()) {
    const std::string_view name = names.push(pg::copy(CurrentMemoryContext, in.bytes()));
    const std::string_view value = pg::copy(CurrentMemoryContext, in.bytes());
    // The reader was allowed to set it, whoever that was.
    set_config_option(name.data(), value.data(), PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, ERROR, false);
  }
  // The flags forbid SET ROLE, by which the reader's code could become the checker's own user.
  SetUserIdAndSecContext(role, SECURITY_LOCAL_USERID_CHANGE | SECURITY_RESTRICTED_OPERATION);

  Likeness likeness = Likeness::kSame;
  for (const config_generic* setting : all_settings()) {
    if (!is_sessions_own(setting) || stays_behind(setting->name) || names.contains(setting->name)) continue;
    if (!is_custom(setting)) return Likeness::kDifferent;
    likeness = Likeness::kMoreCustomSettings;
  }
  return likeness;
}

ParamListInfo read_parameters(std::string_view parameters) {
  pg::Array<ParamExternData> found;
  const std::string_view aligned = pg::copy(CurrentMemoryContext, parameters);
  for (const char* at = aligned.data(); at < aligned.data() + aligned.size();) {
    const Oid type = protocol::load<Oid>(at);
    at += sizeof type;
    pg::Storage storage{};
    get_typlenbyval(type, &storage.length, &storage.by_value);
    const pg::Value value = pg::get_value(at, storage);
    found.push({value.datum, value.presence == pg::Presence::kNull, PARAM_FLAG_CONST, type});
  }
  ParamListInfo list = makeParamList(static_cast<int>(found.size()));
  std::ranges::copy(found, list->params);
  return list;
}

}  // namespace cachematic::capture
