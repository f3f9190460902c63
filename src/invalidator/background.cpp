#include "invalidator/background.hpp"

extern "C" {
#include <pgstat.h>
#include <postmaster/interrupt.h>
#include <tcop/tcopprot.h>
#include <utils/guc.h>
}

namespace cachematic::invalidator {

BackgroundWorker describe_worker(const char* role, Oid database) {
  BackgroundWorker worker{};
  worker.bgw_flags = BGWORKER_SHMEM_ACCESS | BGWORKER_BACKEND_DATABASE_CONNECTION;
  worker.bgw_start_time = BgWorkerStart_RecoveryFinished;
  worker.bgw_restart_time = BGW_NEVER_RESTART;
  worker.bgw_main_arg = ObjectIdGetDatum(database);
  strlcpy(worker.bgw_library_name, "cachematic", BGW_MAXLEN);
  snprintf(worker.bgw_function_name, BGW_MAXLEN, "cachematic_%s_main", role);
  snprintf(worker.bgw_type, BGW_MAXLEN, "cachematic %s", role);
  snprintf(worker.bgw_name, BGW_MAXLEN, OidIsValid(database) ? "cachematic %s for database %u" : "cachematic %s", role,
           database);
  return worker;
}

BackgroundWorkerHandle* start_worker(const char* role, Oid database) {
  BackgroundWorker worker = describe_worker(role, database);
  worker.bgw_notify_pid = MyProcPid;
  BackgroundWorkerHandle* handle = nullptr;
  MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
  const bool registered = RegisterDynamicBackgroundWorker(&worker, &handle);
  MemoryContextSwitchTo(caller);
  return registered ? handle : nullptr;
}

bool still_running(BackgroundWorkerHandle*& handle) {
  pid_t pid = 0;
  if (handle != nullptr && GetBackgroundWorkerPid(handle, &pid) == BGWH_STOPPED) pfree(std::exchange(handle, nullptr));
  return handle != nullptr;
}

void handle_signals() {
  pqsignal(SIGTERM, die);
  pqsignal(SIGHUP, SignalHandlerForConfigReload);
  BackgroundWorkerUnblockSignals();
}

bool reload_if_asked() {
  if (ConfigReloadPending == 0) return false;
  ConfigReloadPending = 0;
  ProcessConfigFile(PGC_SIGHUP);
  return true;
}

void doze(long milliseconds) {
  WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, milliseconds, PG_WAIT_EXTENSION);
  ResetLatch(MyLatch);
  CHECK_FOR_INTERRUPTS();
}

}  // namespace cachematic::invalidator
