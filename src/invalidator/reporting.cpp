#include "invalidator/reporting.hpp"

#include "pg/guard.hpp"

namespace cachematic::invalidator {

namespace {

using pg::State;

// What was logged last. While Redis refuses us, each attempt passes through other states, which are not worth a line.
std::array<char, 600> logged;

}  // namespace

void report(pg::Database& database, State state, std::string_view detail, std::string_view hint) {
  if (!database.report(state, detail, hint) || state == State::kFlushing || state == State::kStarting) return;
  std::array<char, logged.size()> line{};
  snprintf(line.data(), line.size(), "%s%s%.*s", pg::state_name(state), detail.empty() ? "" : ": ",
           static_cast<int>(detail.size()), detail.data());
  if (line == logged) return;
  logged = line;
  if (state != State::kWaiting && !detail.empty()) database.report_error(detail);
  pg::call([&] {
    ereport(LOG, (errmsg("cachematic for database %u: %s", database.oid.load(), line.data()),
                  hint.empty() ? 0 : errhint("%.*s", static_cast<int>(hint.size()), hint.data())));
  });
}

void report(pg::Database& database, const redis::Outbox& outbox) {
  const std::string& problem = outbox.problem();
  switch (outbox.state()) {
    case redis::State::kReady:
      return report(database, State::kRunning, problem, "");
    case redis::State::kFlushing:
      return report(database, State::kFlushing, problem, "");
    case redis::State::kFenced:
      return report(
          database, State::kFenced, problem,
          "After a promotion this passes by itself. Otherwise give each server a cachematic.namespace of its own.");
    case redis::State::kConnecting:
      if (problem.empty()) return report(database, State::kStarting, "connecting to Redis", "");
      [[fallthrough]];
    case redis::State::kDown:
      return report(database, State::kRedisDown, problem,
                    "Check Redis and cachematic.redis_url. Caching resumes by itself.");
  }
}

void report_failure(pg::Database& database, const char* message) {
  const bool repeated = database.last_error.is(message);
  database.report_error(message);
  database.report(State::kStopped, message, "It starts again by itself.");
  if (!repeated) ereport(LOG, (errmsg("cachematic for database %u stopped: %s", database.oid.load(), message)));
}

}  // namespace cachematic::invalidator
