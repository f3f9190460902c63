#include "pg/settings.hpp"

#include "core/eviction.hpp"
#include "redis/url.hpp"
// The server's headers go last.
#include "pg/guard.hpp"

extern "C" {
#include <access/xact.h>
#include <commands/dbcommands.h>
#include <tcop/tcopprot.h>
#include <utils/guc.h>
}

namespace cachematic::pg {

Settings settings{};

namespace {

constexpr const char* kUrlSetting = "cachematic.redis_url";
constexpr std::string_view kDatabaseMark = "<database>";
constexpr std::size_t kMaxNamespaceBytes = 256;

emit_log_hook_type next_log_hook = nullptr;

bool check_url(char** value, void** /*extra*/, GucSource source) {
  std::array<char, 256> problem{};
  entry([&] {
    if (const auto found = redis::url_problem(*value)) strlcpy(problem.data(), found->c_str(), problem.size());
  });
  if (problem[0] == '\0') return true;
  if (process_shared_preload_libraries_in_progress && source != PGC_S_DEFAULT) settings.redis_url_rejected = true;
  // The usual message would quote the value, password and all.
  GUC_check_errmsg("invalid value for parameter \"%s\"", kUrlSetting);
  GUC_check_errdetail("%s", problem.data());
  GUC_check_errhint("Use a URL such as redis://127.0.0.1:6379/0.");
  return false;
}

void assign_url(const char* /*value*/, void* /*extra*/) {
  settings.redis_url_rejected = false;
}

// GUC_SUPERUSER_ONLY alone would show it to pg_monitor.
const char* show_url() {
  return IsTransactionState() && superuser() ? settings.redis_url : "<insufficient privilege>";
}

bool check_namespace(char** value, void** /*extra*/, GucSource /*source*/) {
  const std::size_t size = strlen(*value);
  if (size > 0 && size <= kMaxNamespaceBytes) return true;
  GUC_check_errdetail("A namespace has from 1 to %zu bytes.", kMaxNamespaceBytes);
  return false;
}

const char* show_namespace() {
  return IsTransactionState() && OidIsValid(MyDatabaseId) ? current_namespace() : settings.name_space;
}

void mask_url(char** text) {
  const char* name = *text == nullptr ? nullptr : strcasestr(*text, "redis_url");
  if (name == nullptr || strcasestr(*text, "cachematic") == nullptr) return;
  if (strchr(name, '@') == nullptr && strchr(name, '?') == nullptr) return;
  *text = psprintf("%.*sredis_url [value hidden]", static_cast<int>(name - *text), *text);
}

// The server logs a setting's new value on reload, and the text of a statement that sets it.
void hide_password(ErrorData* report) {
  mask_url(&report->message);
  mask_url(&report->context);
  mask_url(&report->internalquery);
  if (debug_query_string != nullptr && strcasestr(debug_query_string, kUrlSetting) != nullptr) report->hide_stmt = true;
  if (next_log_hook != nullptr) next_log_hook(report);
}

void define_redis_settings() {
  DefineCustomStringVariable(kUrlSetting, "Where Redis is.", nullptr, &settings.redis_url, "redis://127.0.0.1:6379/0",
                             PGC_SIGHUP, GUC_SUPERUSER_ONLY | GUC_NO_SHOW_ALL, check_url, assign_url, show_url);
  const auto file = [](const char* name, const char* meaning, char** value) {
    DefineCustomStringVariable(name, meaning, nullptr, value, "", PGC_SIGHUP, GUC_SUPERUSER_ONLY, nullptr, nullptr,
                               nullptr);
  };
  file("cachematic.redis_ca_file", "The authorities that may sign Redis's certificate.", &settings.redis_ca_file);
  file("cachematic.redis_cert_file", "The client certificate to show to Redis.", &settings.redis_cert_file);
  file("cachematic.redis_key_file", "The key of the client certificate.", &settings.redis_key_file);
  DefineCustomBoolVariable("cachematic.redis_tls_verify", "Verifies Redis's certificate and host name.", nullptr,
                           &settings.redis_tls_verify, true, PGC_SIGHUP, 0, nullptr, nullptr, nullptr);
  DefineCustomStringVariable("cachematic.namespace", "The prefix of a database's keys in Redis, and its channel.",
                             "<database> stands for the database's name.", &settings.name_space,
                             "cachematic:<database>", PGC_SUSET, 0, check_namespace, nullptr, show_namespace);
}

void define_number(const char* name, const char* meaning, int* value, int initial, int least, GucContext context,
                   int unit) {
  DefineCustomIntVariable(name, meaning, nullptr, value, initial, least, INT_MAX, context, unit, nullptr, nullptr,
                          nullptr);
}

}  // namespace

void define_settings() {
  static constexpr std::array<config_enum_entry, 4> kRecheckModes{
      {{"off", kRecheckOff, false}, {"auto", kRecheckAuto, false}, {"always", kRecheckAlways, false}, {}}};
  static constexpr std::array<config_enum_entry, 4> kFaults{
      {{"none", kNoFault, false}, {"skip_admission", kSkipAdmission, false}, {"wait_points", kWaitPoints, false}, {}}};

  static constexpr std::array<config_enum_entry, 5> kPolicies{
      {{"saving", static_cast<int>(core::Policy::kSaving), false},
       {"weight", static_cast<int>(core::Policy::kWeight), false},
       {"lru", static_cast<int>(core::Policy::kLru), false},
       {"fifo", static_cast<int>(core::Policy::kFifo), false},
       {}}};

  define_redis_settings();
  define_number("cachematic.max_entries", "How many entries one database may have; 0 for no limit.",
                &settings.max_entries, 0, 0, PGC_SUSET, 0);
  define_number("cachematic.max_value_bytes", "The size that one database's values may have in all; 0 for no limit.",
                &settings.max_value_bytes_kb, 0, 0, PGC_SUSET, GUC_UNIT_KB);
  DefineCustomEnumVariable("cachematic.eviction", "Which entries go first when there is no room.", nullptr,
                           &settings.eviction, kPolicies[0].val, kPolicies.data(), PGC_SUSET, 0, nullptr, nullptr,
                           nullptr);
  define_number("cachematic.max_staleness", "How far out of date a hit can be under any fault.",
                &settings.max_staleness_ms, 5000, 100, PGC_SUSET, GUC_UNIT_MS);
  define_number("cachematic.max_memory", "The memory that one database's invalidator may hold.",
                &settings.max_memory_kb, 256 * 1024, 4 * 1024, PGC_SUSET, GUC_UNIT_KB);
  define_number("cachematic.max_wal_lag", "The WAL that an invalidator may hold before it starts again.",
                &settings.max_wal_lag_mb, 1024, 1, PGC_SIGHUP, GUC_UNIT_MB);
  define_number("cachematic.hang_timeout", "How long an invalidator may make no progress before it is ended.",
                &settings.hang_timeout_ms, 60'000, 1000, PGC_SIGHUP, GUC_UNIT_MS);
  define_number("cachematic.recheck_timeout", "How long a recheck may take, waiting included.",
                &settings.recheck_timeout_ms, 200, 1, PGC_SUSET, GUC_UNIT_MS);
  DefineCustomEnumVariable("cachematic.recheck", "When to run a read again, rather than drop an entry in doubt.",
                           nullptr, &settings.recheck, kRecheckAuto, kRecheckModes.data(), PGC_SUSET, 0, nullptr,
                           nullptr, nullptr);
  DefineCustomBoolVariable("cachematic.require_transaction", "Allows scopes only inside a transaction block.", nullptr,
                           &settings.require_transaction, false, PGC_USERSET, 0, nullptr, nullptr, nullptr);
  DefineCustomEnumVariable("cachematic.debug_fault", "Breaks or pauses Cachematic, for its own tests.", nullptr,
                           &settings.debug_fault, kNoFault, kFaults.data(), PGC_SUSET, GUC_NOT_IN_SAMPLE, nullptr,
                           nullptr, nullptr);
  MarkGUCPrefixReserved("cachematic");

  next_log_hook = emit_log_hook;
  emit_log_hook = hide_password;
}

char* current_namespace() {
  const std::string_view pattern = settings.name_space;
  const std::size_t mark = pattern.find(kDatabaseMark);
  if (mark == std::string_view::npos) return pstrdup(settings.name_space);
  return psprintf("%.*s%s%s", static_cast<int>(mark), pattern.data(), get_database_name(MyDatabaseId),
                  pattern.data() + mark + kDatabaseMark.size());
}

}  // namespace cachematic::pg
