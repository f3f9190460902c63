// The invalidator as a process: how it claims its database, starts and ends.
#include "invalidator/invalidator.hpp"
#include "invalidator/reporting.hpp"
#include "pg/settings.hpp"

extern "C" {
#include <storage/ipc.h>

PGDLLEXPORT void cachematic_invalidator_main(Datum database);
}

namespace cachematic::invalidator {

namespace {

pg::Database* claimed = nullptr;
// Never destroyed: the process can end at any check for interrupts, with the object in use.
Invalidator* invalidator = nullptr;

bool claim(Oid database) {
  pg::Database* found = pg::shared->find(database);
  int nobody = 0;
  if (found == nullptr || found->pid != 0) return false;
  // Before the pid, by which the watchdog finds it.
  found->progress = protocol::now();
  if (!found->pid.compare_exchange_strong(nobody, MyProcPid)) return false;
  claimed = found;
  claimed->number = pg::my_number();
  // After the slot has gone, which is what DROP DATABASE waits for.
  on_shmem_exit([](int, Datum) { claimed->pid = 0; }, 0);
  return claimed->oid == database && !pg::shared->held(database);
}

void on_exit(int /*code*/, Datum /*argument*/) {
  claimed->channel = DSM_HANDLE_INVALID;
  claimed->wake_on_commit = false;
  claimed->counters.entries = 0;
  claimed->counters.memory_bytes = 0;
  if (claimed->state != pg::State::kStopped)
    claimed->report(pg::State::kStopped, "the invalidator was told to exit", "It starts again by itself.");
  if (invalidator == nullptr) return;
  try {
    invalidator->farewell(claimed->clean_up.exchange(false) || claimed->retired != 0);
  } catch (...) {  // NOLINT(bugprone-empty-catch): the heartbeat expires by itself
  }
}

pg::Channel& open_channel() {
  return *pg::call([] {
    dsm_segment* segment = dsm_create(pg::Channel::size(), 0);
    void* memory = dsm_segment_address(segment);
    memset(memory, 0, pg::Channel::size());
    auto* channel = static_cast<pg::Channel*>(memory);
    channel->database = MyDatabaseId;
    LWLockInitialize(&channel->inbox_lock, pg::shared->directory_lock->tranche);
    // Before the first flush, so that a drop that finds no channel is covered by that.
    claimed->channel = dsm_segment_handle(segment);
    return channel;
  });
}

void serve() {
  const Oid extension = find_extension(*claimed, claimed->requests);
  const bool wanted = OidIsValid(extension);
  // If the extension was dropped while no invalidator ran, its entries are still to be removed.
  if (!wanted && !claimed->served) return;
  claimed->served = true;
  while (pg::settings.redis_url_rejected) {
    report(*claimed, pg::State::kMisconfigured, "cachematic.redis_url is malformed",
           "Correct it, and reload the configuration.");
    claimed->progress = protocol::now();
    if (find_extension(*claimed, claimed->requests) != extension) return;
    pg::call([] {
      doze(250);
      reload_if_asked();
    });
  }
  claimed->report(pg::State::kStarting);
  invalidator = new Invalidator(*claimed, open_channel(), extension);
  if (wanted) invalidator->run();
}

void run(Oid database) {
  handle_signals();
  if (!claim(database)) return;
  BackgroundWorkerInitializeConnectionByOid(database, InvalidOid, 0);
  before_shmem_exit(on_exit, 0);
  MemoryContextSwitchTo(TopMemoryContext);
  std::array<char, 512> failure{};
  try {
    serve();
  } catch (const std::exception& error) {
    strlcpy(failure.data(), error.what(), failure.size());
  }
  if (failure[0] != '\0') report_failure(*claimed, failure.data());
}

}  // namespace

}  // namespace cachematic::invalidator

void cachematic_invalidator_main(Datum database) {
  cachematic::invalidator::run(DatumGetObjectId(database));
}
