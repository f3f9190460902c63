// The object access hook: the server reports each catalog object that it creates, alters or drops, whatever the
// statement, and this turns them into notices.
#pragma once

#include "pg/postgres.hpp"

namespace cachematic::capture {

void install_object_hook();

// While true, the statement under way rebuilds objects without changing what they mean. Gives the earlier value.
bool set_housekeeping(bool housekeeping);

// For changes that the server does not report.
void notice_relation(Oid relation);
void notice_role(Oid role);
void notice_schema(Oid schema);
void notice_lost_membership();

}  // namespace cachematic::capture
