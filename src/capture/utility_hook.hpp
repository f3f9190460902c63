// The hook on utility statements: what they mean inside a scope, and for everyone else's entries.
#pragma once

namespace cachematic::capture {

void install_utility_hook();

}  // namespace cachematic::capture
