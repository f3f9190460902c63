// What its database asks of one invalidator: whether to run at all, with which Redis, and in how much memory.
#pragma once

#include "redis/config.hpp"
// The server's headers go last.
#include "pg/shared.hpp"

namespace cachematic::invalidator {

// If it is not there, marks the database as done with, as of that count of requests. Call outside a transaction.
Oid find_extension(pg::Database& database, std::uint32_t requests);

// Call outside a transaction. Also shows the namespace in the status.
redis::Config redis_config(pg::Database& database);

// How max_memory is shared out. What is left holds the entries.
struct Budget {
  std::size_t total;
  std::size_t recent;   // for remembered commits
  std::size_t reorder;  // for transactions that have not committed, past which they spill to disk
  std::size_t inbox;    // for messages that wait while a long transaction is decoded
  std::size_t metered;  // for all that core::metered_bytes counts

  // Also sets logical_decoding_work_mem.
  static Budget from_settings();
};

}  // namespace cachematic::invalidator
