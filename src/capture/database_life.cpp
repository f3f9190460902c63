#include "capture/database_life.hpp"

#include "pg/shared.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/xact.h>
#include <catalog/pg_authid.h>
#include <catalog/pg_database.h>
#include <commands/dbcommands.h>
#include <commands/defrem.h>
#include <pgstat.h>
#include <storage/latch.h>
#include <utils/acl.h>
#include <utils/syscache.h>
}

#include <csignal>

namespace cachematic::capture {

namespace {

using pg::as;

constexpr protocol::Instant kPatience = 30 * protocol::kSecond;

struct Claim {
  const char* database;
  bool copies;
  bool ends_name;  // its default namespace will have no invalidator again
};

const DefElem* option(const List* options, std::string_view name) {
  for (const auto* found : pg::Each<DefElem>(options)) {
    if (name == found->defname) return found;
  }
  return nullptr;
}

Claim claim_of(Node* statement) {
  switch (nodeTag(statement)) {
    case T_DropdbStmt:
      return {as<DropdbStmt>(statement)->dbname, false, true};
    case T_RenameStmt:
      return {as<RenameStmt>(statement)->renameType == OBJECT_DATABASE ? as<RenameStmt>(statement)->subname : nullptr,
              false, true};
    case T_AlterDatabaseStmt: {
      const auto* alter = as<AlterDatabaseStmt>(statement);
      return {option(alter->options, "tablespace") != nullptr ? alter->dbname : nullptr, false, false};
    }
    case T_CreatedbStmt: {
      const DefElem* source = option(as<CreatedbStmt>(statement)->options, "template");
      return {source != nullptr && source->arg != nullptr ? defGetString(as<DefElem>(source)) : "template1", true,
              false};
    }
    default:
      return {};
  }
}

bool is_template(Oid database) {
  HeapTuple tuple = SearchSysCache1(DATABASEOID, ObjectIdGetDatum(database));
  if (!HeapTupleIsValid(tuple)) return false;
  const bool marked = reinterpret_cast<Form_pg_database>(GETSTRUCT(tuple))->datistemplate;
  ReleaseSysCache(tuple);
  return marked;
}

bool may_create_databases() {
  HeapTuple role = SearchSysCacheCopy1(AUTHOID, ObjectIdGetDatum(GetUserId()));
  return superuser() || (HeapTupleIsValid(role) && reinterpret_cast<Form_pg_authid>(GETSTRUCT(role))->rolcreatedb);
}

// A statement that the server is going to refuse must not cost anyone a cache.
bool may_succeed(const Claim& claim, Oid database) {
  const bool owner = pg_database_ownercheck(database, GetUserId());
  if (claim.copies) return may_create_databases() && (owner || is_template(database));
  return owner && database != MyDatabaseId;
}

void release(XactEvent event, void* /*argument*/) {
  if (event != XACT_EVENT_COMMIT && event != XACT_EVENT_ABORT && event != XACT_EVENT_PREPARE) return;
  std::atomic<Oid>& holds = pg::shared->backends[pg::my_number()].holds;
  if (!OidIsValid(holds)) return;
  holds = InvalidOid;
  pg::shared->wake_launcher();
}

}  // namespace

void clear_the_way(Node* statement) {
  const Claim claim = claim_of(statement);
  const Oid database = claim.database != nullptr ? get_database_oid(claim.database, true) : InvalidOid;
  if (!OidIsValid(database) || !may_succeed(claim, database)) return;
  static bool registered = false;
  if (!std::exchange(registered, true)) RegisterXactCallback(release, nullptr);

  // An invalidator publishes its pid and then looks for holds, so one of the two sees the other.
  pg::shared->backends[pg::my_number()].holds = database;
  const protocol::Instant deadline = protocol::now() + kPatience;
  int signalled = 0;
  for (;;) {
    pg::Database* place = pg::shared->find(database);
    const int pid = place != nullptr ? place->pid.load() : 0;
    if (pid == 0 || protocol::now() > deadline) return;
    if (claim.ends_name) place->clean_up = true;
    // One that is only looking for the extension is about to end anyway.
    if (place->served && std::exchange(signalled, pid) != pid) kill(pid, SIGTERM);
    WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, 5, PG_WAIT_EXTENSION);
    ResetLatch(MyLatch);
    CHECK_FOR_INTERRUPTS();
  }
}

}  // namespace cachematic::capture
