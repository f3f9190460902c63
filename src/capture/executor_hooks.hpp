// The executor's hooks: they start and end the recording of each statement in a scope.
#pragma once

#include "capture/scope.hpp"

namespace cachematic::capture {

void install_executor_hooks();

// The statements inside which a scope begins may go on to read for it, and cannot be followed.
void adopt_running_statements(Scope& scope);
// Likewise those inside which it ends, for the scope around it.
void hand_on_running_statements(const Scope& scope);

}  // namespace cachematic::capture
