// The launcher starts an invalidator for each database that has the extension, and is their watchdog.
#pragma once

namespace cachematic::invalidator {

void register_launcher();

}  // namespace cachematic::invalidator
