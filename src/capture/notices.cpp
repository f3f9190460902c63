#include "capture/notices.hpp"

#include "pg/array.hpp"
#include "pg/compat.hpp"
#include "pg/shared.hpp"
#include "pg/wait_point.hpp"

extern "C" {
#include <access/xact.h>
#include <access/xlog.h>
#include <catalog/catalog.h>
#include <replication/message.h>
#include <utils/lsyscache.h>
#include <utils/resowner.h>
#include <utils/syscache.h>
}

namespace cachematic::capture {

namespace {

using protocol::Token;

// Past this many objects, a flush is cheaper.
constexpr std::size_t kMaxNoticedTokens = 100'000;
constexpr std::size_t kMaxKeyBytesInAll = std::size_t{16} << 20U;

struct Pending {
  enum Kind : std::uint8_t { kToken, kFlush, kKey, kLater, kExtension, kSettings, kUnannounced };
  Kind kind;
  bool asked_for;  // by invalidate() or flush()
  int level;       // of the subtransaction whose rollback undoes it
  Oid database;    // or the catalog, for kLater
  uint32 value;    // a token, an object, or where a key begins in `keys`
  void (*resolve)(Oid, Oid);
};

MemoryContext memory = nullptr;
pg::Array<Pending> items;
pg::Buffer keys;
bool repeating = false;
bool told_other_databases = false;
bool committing = false;

void add(Pending item) {
  if (memory == nullptr) {
    memory = AllocSetContextCreate(TopMemoryContext, "cachematic notices", ALLOCSET_DEFAULT_SIZES);
    items = pg::Array<Pending>(memory);
    keys = pg::Buffer(memory);
  }
  item.level = GetCurrentTransactionNestLevel();
  items.push(item);
}

void forget_all() {
  told_other_databases = false;
  if (items.empty()) return;
  MemoryContextReset(memory);
  items = pg::Array<Pending>(memory);
  keys = pg::Buffer(memory);
}

// Appends what the deferred items stand for. The caller removes that again, as the objects may change further.
void resolve_deferred() {
  const std::size_t count = items.size();
  for (std::size_t i = 0; i < count; i++) {
    if (items[i].kind == Pending::kLater) items[i].resolve(items[i].database, items[i].value);
  }
}

bool has(Pending::Kind kind) {
  return std::ranges::find(items, kind, &Pending::kind) != items.end();
}

bool watched(Oid database) {
  return std::ranges::any_of(pg::shared->databases, [&](const pg::Database& place) {
    return OidIsValid(place.oid) && (database == protocol::kEveryDatabase || place.oid == database);
  });
}

void set_committing(TransactionId xid) {
  pg::shared->backends[pg::my_number()].committing = xid;
  if (committing != TransactionIdIsValid(xid)) pg::shared->committing += committing ? -1 : 1;
  committing = TransactionIdIsValid(xid);
}

// DDL becomes visible a moment before other backends are told to refresh their caches. A scope that begins in between
// must count it as not seen, so the mark stays until the transaction's locks go, which is after both.
void on_release(ResourceReleasePhase phase, bool /*commit*/, bool top_level, void* /*argument*/) {
  if (committing && top_level && phase == RESOURCE_RELEASE_AFTER_LOCKS) set_committing(InvalidTransactionId);
}

void mark_committing(TransactionId xid) {
  static bool registered = false;
  if (!std::exchange(registered, true)) RegisterResourceReleaseCallback(on_release, nullptr);
  set_committing(xid);
}

void write_notice(Oid database, bool prepared) {
  protocol::Notice notice{database, false, prepared, {}, {}};
  pg::Array<Token> tokens;
  for (const Pending& item : items) {
    if (item.database != database) continue;
    notice.flush |= item.kind == Pending::kFlush;
    if (item.kind == Pending::kToken) tokens.push(item.value);
  }
  tokens.sort_unique();
  notice.flush |= tokens.size() > kMaxNoticedTokens;
  if (!notice.flush) {
    notice.tokens = tokens.bytes();
    if (database == MyDatabaseId) notice.keys = keys.bytes();
  }
  pg::Buffer message;
  protocol::write_notice_body(message, notice);
  const auto signature = protocol::sign(message.bytes(), GetTopTransactionId(), pg::shared->secret);
  if (!signature) elog(ERROR, "cachematic could not sign a notice");
  protocol::put(message, *signature);
  LogLogicalMessage(protocol::kNoticePrefix, message.data(), message.size(), true);
  told_other_databases |= database != MyDatabaseId;
}

void write_notices(bool prepared) {
  // Without a transaction id nothing was changed; and to take one would make the commit wait for a standby.
  if (!XLogLogicalInfoActive() || (!TransactionIdIsValid(GetTopTransactionIdIfAny()) &&
                                   std::ranges::find(items, true, &Pending::asked_for) == items.end())) {
    return;
  }
  const std::size_t count = items.size();
  if (has(Pending::kLater)) {
    CommandCounterIncrement();
    resolve_deferred();
  }
  pg::Array<Oid> databases;
  for (const Pending& item : items) {
    if (item.kind <= Pending::kKey && !databases.contains(item.database)) databases.push(item.database);
  }
  for (const Oid database : databases) {
    // An invalidator that starts after this test waits for our transaction to end.
    if (!watched(database)) continue;
    write_notice(database, prepared);
    if (!prepared) mark_committing(GetTopTransactionId());
  }
  items.resize(count);
}

void wake(pg::Database& database, bool flushed) {
  if (!flushed) {
    XLogRecPtr known = database.unflushed_commit;
    while (known < XactLastCommitEnd && !database.unflushed_commit.compare_exchange_weak(known, XactLastCommitEnd)) {
    }
  }
  if (database.wake_on_commit) database.wake();
}

void after_commit() {
  const bool flushed = synchronous_commit != SYNCHRONOUS_COMMIT_OFF;
  if (pg::Database* database = pg::my_database()) wake(*database, flushed);
  if (items.empty()) return;
  if (committing) pg::wait_point("ddl_visible");
  for (pg::Database& database : pg::shared->databases) {
    if (told_other_databases && OidIsValid(database.oid)) wake(database, flushed);
  }
  for (const Pending& item : items) {
    if (item.kind == Pending::kExtension && XLogLogicalInfoActive()) pg::shared->request(item.database);
    if (pg::Database* database = item.kind == Pending::kSettings ? pg::shared->find(item.database) : nullptr) {
      database->restarts++;
      database->wake();
    }
  }
}

void at_transaction_event(XactEvent event, void* /*argument*/) {
  if (event == XACT_EVENT_COMMIT && TransactionIdIsValid(GetTopTransactionIdIfAny())) after_commit();
  if (likely(items.empty())) return;
  if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE) write_notices(event == XACT_EVENT_PRE_PREPARE);
  if ((event == XACT_EVENT_COMMIT && !repeating) || event == XACT_EVENT_PREPARE || event == XACT_EVENT_ABORT)
    forget_all();
}

void at_subtransaction_event(SubXactEvent event, SubTransactionId /*id*/, SubTransactionId /*parent*/,
                             void* /*argument*/) {
  if (likely(items.empty()) || (event != SUBXACT_EVENT_ABORT_SUB && event != SUBXACT_EVENT_COMMIT_SUB)) return;
  const int level = GetCurrentTransactionNestLevel();
  for (std::size_t i = items.size(); i > 0 && items[i - 1].level >= level; i--) {
    items[i - 1].level = level - 1;
    if (event == SUBXACT_EVENT_COMMIT_SUB) continue;
    if (items[i - 1].kind == Pending::kKey) keys.resize(items[i - 1].value);
    items.resize(i - 1);
  }
}

}  // namespace

// By its hash in the server's cache, which is all that a plan keeps of a function that it inlined.
Token token_of_function(Oid function) {
  return protocol::token(protocol::Object::kFunction, GetSysCacheHashValue1(PROCOID, ObjectIdGetDatum(function)));
}

Token token_of_schema(Oid schema) {
  const char* name = get_namespace_name(schema);
  return protocol::schema_token(name != nullptr ? name : "");
}

void notice_token(Token token, Oid database) {
  add({Pending::kToken, false, 0, database, token, nullptr});
}
void notice_flush(Oid database) {
  add({Pending::kFlush, false, 0, database, 0, nullptr});
}
void notice_explicit_flush() {
  add({Pending::kFlush, true, 0, MyDatabaseId, 0, nullptr});
}
void notice_extension(Oid database) {
  add({Pending::kExtension, false, 0, database, 0, nullptr});
}
void notice_settings(Oid database) {
  add({Pending::kSettings, false, 0, database, 0, nullptr});
}

void notice_if_catalog(Oid table) {
  if (OidIsValid(table) && table < FirstUnpinnedObjectId)
    notice_flush(IsSharedRelation(table) ? protocol::kEveryDatabase : MyDatabaseId);
}

void note_unannounced_ddl() {
  add({Pending::kUnannounced, false, 0, MyDatabaseId, 0, nullptr});
}

void notice_later(void (*resolve)(Oid, Oid), Oid catalog, Oid object) {
  add({Pending::kLater, false, 0, catalog, object, resolve});
}

void notice_key(std::string_view key) {
  if (keys.size() + key.size() > kMaxKeyBytesInAll) {
    ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
                    errmsg("one transaction can invalidate at most %zu bytes of keys", kMaxKeyBytesInAll),
                    errhint("Use several transactions, or cachematic.flush().")));
  }
  add({Pending::kKey, true, 0, MyDatabaseId, static_cast<uint32>(keys.size()), nullptr});
  protocol::put_bytes(keys, key);
}

bool transaction_ran_ddl() {
  if (items.empty() || !TransactionIdIsValid(GetTopTransactionIdIfAny())) return false;
  if (has(Pending::kUnannounced)) return true;
  const std::size_t count = items.size();
  resolve_deferred();
  const bool found =
      std::ranges::any_of(items, [](const Pending& item) { return item.kind <= Pending::kFlush && !item.asked_for; });
  items.resize(count);
  return found;
}

void repeat_notices(bool repeat) {
  repeating = repeat;
}

void before_commit_prepared() {
  mark_committing(kSomePrepared);
}

void after_commit_prepared() {
  for (const pg::Database& database : pg::shared->databases) {
    if (database.wake_on_commit) database.wake();
  }
}

void install_notices() {
  RegisterXactCallback(at_transaction_event, nullptr);
  RegisterSubXactCallback(at_subtransaction_event, nullptr);
}

}  // namespace cachematic::capture
