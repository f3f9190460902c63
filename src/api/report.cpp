// cachematic.report(): clients tell of their hits, which never reach the database otherwise.
#include "protocol/hash.hpp"
#include "protocol/listing.hpp"
// The server's headers go last.
#include "api/arguments.hpp"
#include "capture/link.hpp"
#include "pg/array.hpp"

extern "C" {
#include <utils/builtins.h>
#include <utils/jsonb.h>
}

namespace cachematic::api {

namespace {

constexpr uint32 kMaxReports = 1000;
constexpr uint32 kMaxDigests = 64;
constexpr double kMaxNumber = 1e12;
constexpr std::size_t kMessageBytes = std::size_t{32} << 10U;

[[noreturn]] void reject(const char* what, const char* expected) {
  ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("in a report, %s must be %s", what, expected)));
  pg_unreachable();
}

// Null if it is absent or null. Fields that we do not know are passed over, for the sake of later clients.
JsonbValue* field(JsonbContainer* object, const char* name) {
  JsonbValue* value = getKeyJsonValueFromContainer(object, name, static_cast<int>(strlen(name)), nullptr);
  return value != nullptr && value->type != jbvNull ? value : nullptr;
}

const text* string_of(const JsonbValue* value, const char* what) {
  if (value != nullptr && value->type != jbvString) reject(what, "a string");
  return value != nullptr ? cstring_to_text_with_len(value->val.string.val, value->val.string.len) : nullptr;
}

uint64 hash_of(const text* value) {
  return value != nullptr ? protocol::hash({VARDATA(value), VARSIZE(value) - VARHDRSZ}) : 0;
}

double number(JsonbContainer* object, const char* name) {
  const JsonbValue* value = field(object, name);
  if (value == nullptr) return 0;
  const double found =
      value->type == jbvNumeric
          ? DatumGetFloat8(DirectFunctionCall1(numeric_float8_no_overflow, NumericGetDatum(value->val.numeric)))
          : -1;
  if (found < 0 || found > kMaxNumber) reject(name, "a number from 0 to 1e12");
  return found;
}

void add_report(pg::Buffer& out, JsonbContainer* object) {
  const auto count = [&](const char* name) { return static_cast<std::int64_t>(number(object, name)); };
  const std::string_view key = key_of(string_of(field(object, "key"), "key"));
  protocol::put(out, protocol::Report{hash_of(string_of(field(object, "session"), "session")), count("hits"),
                                      count("misses"), count("bytes"), count("audits"), count("mismatches"),
                                      number(object, "hit_seconds"), number(object, "seconds")});
  protocol::put_bytes(out, key);
  protocol::put_bytes(out, name_of(string_of(field(object, "name"), "name"), key));

  pg::Array<uint32> digests;
  if (const JsonbValue* list = field(object, "digests")) {
    JsonbContainer* items = list->type == jbvBinary ? list->val.binary.data : nullptr;
    if (items == nullptr || !JsonContainerIsArray(items) || JsonContainerSize(items) > kMaxDigests)
      reject("digests", "an array of at most 64 strings");
    for (uint32 i = 0; i < JsonContainerSize(items); i++)
      digests.push(hash_of(string_of(getIthJsonbValueFromContainer(items, i), "a digest")));
  }
  protocol::put_bytes(out, digests.bytes());
}

}  // namespace

CACHEMATIC_FUNCTION(report) {
  require_setup();
  require_argument(fcinfo, 0, "batch");
  JsonbContainer* batch = &PG_GETARG_JSONB_P(0)->root;
  if (!JsonContainerIsArray(batch) || JsonContainerIsScalar(batch)) reject("the batch", "an array of objects");
  if (JsonContainerSize(batch) > kMaxReports) {
    ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("a batch holds at most %u reports", kMaxReports)));
  }
  // All are read before any is sent, so that a bad batch counts for nothing.
  pg::Array<pg::Buffer> messages;
  for (uint32 i = 0; i < JsonContainerSize(batch); i++) {
    const JsonbValue* report = getIthJsonbValueFromContainer(batch, i);
    if (report->type != jbvBinary || !JsonContainerIsObject(report->val.binary.data))
      reject("the batch", "an array of objects");
    add_report(messages.empty() || messages.back().size() > kMessageBytes ? messages.push({}) : messages.back(),
               report->val.binary.data);
  }
  // Statistics are not worth a long wait, nor an error.
  const capture::Link link = capture::connect();
  const protocol::Instant deadline = protocol::now() + 100 * protocol::kMillisecond;
  for (const pg::Buffer& message : messages) {
    if (link.channel == nullptr || !capture::post(link, protocol::Kind::kReport, {message.bytes()}, deadline))
      PG_RETURN_VOID();
  }
  if (link.channel != nullptr && link.channel->wake_on_scope) link.database->wake();
  PG_RETURN_VOID();
}

}  // namespace cachematic::api
