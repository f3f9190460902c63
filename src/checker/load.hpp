// A checker's work for maintained entries. See maintain/messages.hpp.
#pragma once

#include "maintain/messages.hpp"
// The server's headers go last.
#include "pg/array.hpp"

namespace cachematic::checker {

// Inside a read-only transaction that the caller rolls back. Appends the outcome's fields to `out`. `unfit` is set if
// this process cannot stand in for the declarer, and a new one must.
maintain::Outcome load(protocol::Job job, std::string_view key, std::string_view rows, pg::Buffer& out, bool& unfit);

// Deletes the declarations that nobody kept, in a transaction of its own. Gives the time of the next.
protocol::Instant expire_declarations();

}  // namespace cachematic::checker
