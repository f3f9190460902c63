// Some statements on a database fail while anyone is connected to it. Its invalidator steps aside for them.
#pragma once

#include "pg/nodes.hpp"

namespace cachematic::capture {

// Stops the invalidator that is in the statement's way, and keeps it stopped until this transaction ends.
void clear_the_way(Node* statement);

}  // namespace cachematic::capture
