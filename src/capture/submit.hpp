// Hands a finished scope to the invalidator.
#pragma once

#include "capture/scope.hpp"

namespace cachematic::capture {

// Leaves the scope refused, or gives a ticket that no earlier drop of its key exceeds.
protocol::Ticket submit(Scope& scope);

// Has the key of a refused scope dropped. It never waits, as a rollback may be calling.
void report_refusal(Scope& scope);

// The scope as a message: what goes into `head`, and then the result. A trial needs no channel.
std::string_view serialize(Scope& scope, pg::Buffer& head, pg::Channel* channel = nullptr);

}  // namespace cachematic::capture
