#include "invalidator/launcher.hpp"

#include "invalidator/background.hpp"
#include "invalidator/slot.hpp"
#include "pg/array.hpp"
#include "pg/settings.hpp"
#include "pg/shared.hpp"

extern "C" {
#include <access/heapam.h>
#include <access/tableam.h>
#include <access/xact.h>
#include <catalog/pg_database.h>
#include <storage/ipc.h>
#include <utils/snapmgr.h>

PGDLLEXPORT void cachematic_launcher_main(Datum unused);
}

#include <csignal>

namespace cachematic::invalidator {

namespace {

using protocol::Instant;
using protocol::kMillisecond;
using protocol::kSecond;

// A small row takes several times as much room in a spill file as in the log.
constexpr uint64 kSpillPerWal = 4;

// The launcher's own side of a pg::Database.
struct Child {
  BackgroundWorkerHandle* handle;
  Instant started, next_start, delay;
  int ended;  // the pid that the watchdog last ended
  Instant interrupted;
};

// Only a database can say whether it has the extension, so each is asked once at the start.
pg::Array<Oid> connectable_databases() {
  pg::Array<Oid> databases(CurrentMemoryContext);
  MemoryContext caller = CurrentMemoryContext;
  StartTransactionCommand();
  GetTransactionSnapshot();
  Relation catalog = table_open(DatabaseRelationId, AccessShareLock);
  TableScanDesc scan = table_beginscan_catalog(catalog, 0, nullptr);
  while (HeapTuple tuple = heap_getnext(scan, ForwardScanDirection)) {
    auto* row = reinterpret_cast<Form_pg_database>(GETSTRUCT(tuple));
    if (row->datallowconn && !database_is_invalid_form(row)) databases.push(row->oid);
  }
  table_endscan(scan);
  table_close(catalog, AccessShareLock);
  CommitTransactionCommand();
  MemoryContextSwitchTo(caller);
  return databases;
}

// Never SIGKILL, which the server takes for a crash. A process that is stopped cannot exit, so its slot is emptied for
// it.
void end(pg::Database& database, Child& child, int pid, const char* why) {
  kill(pid, SIGTERM);
  slot::disown(pid);
  if (std::exchange(child.ended, pid) == pid) return;
  database.report_error(why);
  database.report(pg::State::kStopped, why, "It flushes and starts again by itself.");
  ereport(LOG, (errmsg("cachematic for database %u is being ended: %s", database.oid.load(), why)));
}

void watch(pg::Database& database, Child& child, int pid, Instant now) {
  const Instant progress = database.progress;
  const Instant patience = pg::settings.hang_timeout_ms * kMillisecond;
  const uint64 max_wal = uint64{1024} * 1024 * pg::settings.max_wal_lag_mb;
  if (slot::wal_held_by(pid) > max_wal) {
    end(database, child, pid, "the invalidator held more WAL than cachematic.max_wal_lag allows");
  } else if (slot::spilled_by(pid) > kSpillPerWal * max_wal) {
    end(database, child, pid, "open transactions took more disk in pg_replslot than cachematic.max_wal_lag allows");
  } else if (now - progress > patience) {
    end(database, child, pid, "the invalidator made no progress for cachematic.hang_timeout");
  } else if (now - progress > patience / 2 && std::exchange(child.interrupted, progress) != progress) {
    // If it is stuck in one predicate, the error counts as a match and it goes on.
    kill(pid, SIGINT);
  }
}

void start(pg::Database& database, Child& child, Instant now) {
  const std::uint32_t requests = database.requests;
  const bool unwanted = database.retired == requests + 1 || !connectable_databases().contains(database.oid);
  if (unwanted && pg::shared->release(database, requests)) {
    child = {};
    return;
  }
  // One that keeps failing is started ever more slowly.
  const bool failing = child.delay != 0 && now - child.started <= 10 * kSecond;
  child.delay = failing ? std::min(2 * child.delay, 2 * kSecond) : 50 * kMillisecond;
  child.started = now;
  child.next_start = now + child.delay;
  child.handle = unwanted ? nullptr : start_worker("invalidator", database.oid);
  constexpr const char* kHint =
      "Raise max_worker_processes by one, and two for each database with cachematic, and restart the server.";
  if (!unwanted && child.handle == nullptr &&
      database.report(pg::State::kMisconfigured, "no background worker is free", kHint)) {
    ereport(LOG, (errmsg("cachematic for database %u: no background worker is free", database.oid.load()),
                  errhint("%s", kHint)));
  }
}

// Gives the time by which to come back.
Instant attend(pg::Database& database, Child& child, Instant now) {
  const bool registered = still_running(child.handle);
  // It may be the child of an earlier launcher.
  const int pid = database.pid;
  if (pid != 0) watch(database, child, pid, now);
  if (registered || pid != 0) return now + kSecond;
  if (pg::shared->held(database.oid)) {
    child = {};
    return now + kSecond;
  }
  // An invalidator that found no extension did not fail.
  if (database.retired != 0 && child.delay != 0 && !database.served) child = {};
  if (now >= child.next_start || database.retired == database.requests + 1) start(database, child, now);
  return child.handle != nullptr || !OidIsValid(database.oid) ? now + kSecond : child.next_start;
}

[[noreturn]] void run() {
  handle_signals();
  BackgroundWorkerInitializeConnection(nullptr, nullptr, 0);
  MemoryContextSwitchTo(TopMemoryContext);
  pg::shared->launcher = pg::my_number() + 1;
  before_shmem_exit([](int, Datum) { pg::shared->launcher = 0; }, 0);
  auto* children = pg::make<Child>(pg::shared->databases.size());
  pg::Array<Oid> unasked = connectable_databases();
  MemoryContext memory = AllocSetContextCreate(TopMemoryContext, "cachematic launcher", ALLOCSET_SMALL_SIZES);
  MemoryContextSwitchTo(memory);

  for (;;) {
    MemoryContextReset(memory);
    reload_if_asked();
    const Instant now = protocol::now();
    Instant next = now + 60 * kSecond;
    bool asking = false;
    for (std::size_t i = 0; i < pg::shared->databases.size(); i++) {
      pg::Database& database = pg::shared->databases[i];
      if (OidIsValid(database.oid)) next = std::min(next, attend(database, children[i], now));
      asking |= OidIsValid(database.oid) && !database.served;
    }
    // One at a time, so as to need one worker however many databases there are.
    if (!asking && !unasked.empty() && pg::shared->request(unasked.back()) != nullptr)
      unasked.resize(unasked.size() - 1);
    if (!unasked.empty()) next = std::min(next, now + 20 * kMillisecond);
    doze(std::max<long>((next - now) / kMillisecond, 1));
  }
}

}  // namespace

void register_launcher() {
  BackgroundWorker worker = describe_worker("launcher", InvalidOid);
  worker.bgw_restart_time = 1;
  RegisterBackgroundWorker(&worker);
}

}  // namespace cachematic::invalidator

void cachematic_launcher_main(Datum /*unused*/) {
  cachematic::invalidator::run();
}
