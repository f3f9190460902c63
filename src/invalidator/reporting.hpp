// How an invalidator says what state it is in: in the status, and once in the log.
#pragma once

#include "redis/outbox.hpp"
// The server's headers go last.
#include "pg/shared.hpp"

namespace cachematic::invalidator {

void report(pg::Database& database, pg::State state, std::string_view detail, std::string_view hint);
void report(pg::Database& database, const redis::Outbox& outbox);
// An error that recurs at each start is logged the first time.
void report_failure(pg::Database& database, const char* message);

}  // namespace cachematic::invalidator
