// The library's entry point.
#include "capture/annotation.hpp"
#include "capture/executor_hooks.hpp"
#include "capture/notices.hpp"
#include "capture/object_hook.hpp"
#include "capture/utility_hook.hpp"
#include "invalidator/launcher.hpp"
#include "pg/settings.hpp"

extern "C" {
#include <access/xlog.h>

PG_MODULE_MAGIC;
void _PG_init();  // NOLINT(bugprone-reserved-identifier)
}

void _PG_init() {              // NOLINT(bugprone-reserved-identifier)
  using namespace cachematic;  // NOLINT(google-build-using-namespace)
  pg::define_settings();
  // Loaded any later, it does nothing but say so, which lets a dump be restored anywhere.
  if (!process_shared_preload_libraries_in_progress) return;
  pg::install_shared_memory();
  capture::install_planner_hook();
  capture::install_executor_hooks();
  capture::install_utility_hook();
  capture::install_object_hook();
  capture::install_notices();
  if (wal_level >= WAL_LEVEL_LOGICAL && max_replication_slots > 0) invalidator::register_launcher();
}
