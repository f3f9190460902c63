// The fixed shared memory: which databases have an invalidator, and how each is doing.
// A backend never waits for a lock here that an invalidator holds, since that one may hang.
#pragma once

#include "protocol/messages.hpp"
#include "protocol/notice.hpp"
// The server's headers go last.
#include "pg/postgres.hpp"

extern "C" {
#include <access/xlogdefs.h>
#include <datatype/timestamp.h>
#include <storage/dsm.h>
#include <storage/lwlock.h>
}

namespace cachematic::pg {

enum class State : std::uint8_t {
  kStarting,
  kWaiting,
  kFlushing,
  kRunning,
  kRedisDown,
  kFenced,
  kStopped,
  kMisconfigured,
  kStandby,
};

const char* state_name(State state);
inline bool admits_scopes(State state) {
  return state == State::kRunning || state == State::kFlushing;
}

// Text that one process writes at a time and any may read. A reader retries if it met a write.
class Note {
 public:
  void set(std::string_view text);
  char* get() const;  // palloc'd, and valid in the database's encoding
  bool is(std::string_view text) const;

 private:
  std::atomic<std::uint32_t> version_;
  std::array<char, 512> text_;
};

// Written by the invalidator alone.
struct Counters {
  std::atomic<std::int64_t> entries, memory_bytes;
  std::atomic<std::int64_t> scopes_admitted, scopes_refused, commits, changes, drops, flushes, evictions;
  std::atomic<std::int64_t> rechecks, rechecks_cleared;
};

inline void bump(std::atomic<std::int64_t>& counter, std::int64_t by = 1) {
  counter.store(counter.load(std::memory_order_relaxed) + by, std::memory_order_relaxed);
}

// One database that has, or may need, an invalidator.
struct Database {
  std::atomic<Oid> oid;                 // 0 if the place is free; changes under Shared::directory_lock
  std::atomic<std::uint32_t> requests;  // rises when someone wants the extension looked for again
  std::atomic<std::uint32_t> restarts;  // rises when the database's own settings changed
  std::atomic<std::uint32_t> retired;   // 1 + the value of `requests` at which no extension was found, or 0
  std::atomic<bool> served;             // an invalidator found the extension, so Redis may hold entries
  std::atomic<bool> clean_up;           // the database is going away or changing its name: flush on exit

  std::atomic<int> pid;     // of the invalidator, or 0
  std::atomic<int> number;  // its PGPROC
  std::atomic<dsm_handle> channel;
  std::atomic<State> state;
  std::atomic<int> recheck;
  std::atomic<protocol::Instant> progress;   // when it last showed life
  std::atomic<protocol::Instant> caught_up;  // every commit before this has had its drops confirmed
  std::atomic<XLogRecPtr> decoded;
  Note detail, hint, name_space, last_error;
  std::atomic<TimestampTz> last_error_at;
  Counters counters;

  // Read by every commit, so apart from what changes often.
  alignas(64) std::atomic<bool> wake_on_commit;  // false while the invalidator polls
  std::atomic<XLogRecPtr> unflushed_commit;      // the end of the latest asynchronous commit

  void wake() const;
  // Changes the state. True if that or the detail is new.
  bool report(State next, std::string_view why = {}, std::string_view fix = {});
  void report_error(std::string_view message);
};

// What one backend is in the middle of. Written by that backend alone.
struct Backend {
  std::atomic<Oid> holds;  // a database that must have no invalidator for now
  // A DDL transaction between its notice and its cache invalidation messages. See capture/notices.cpp.
  std::atomic<TransactionId> committing;
};

struct Shared {
  LWLock* directory_lock;
  std::atomic<std::uint32_t> directory_version;
  std::atomic<int> launcher;  // 1 + its PGPROC, or 0
  std::atomic<int> committing;
  protocol::Secret secret;
  std::span<Database> databases;
  std::span<Backend> backends;

  void wake_launcher() const;
  bool held(Oid database) const;
  Database* find(Oid database) const;
  // Asks for an invalidator. Null if there is no free place.
  Database* request(Oid database);
  // For the launcher: frees the place, unless a request came after `requests` was read.
  bool release(Database& database, std::uint32_t requests);
};

// Null unless the library was preloaded.
extern Shared* shared;

void install_shared_memory();

// The current database's place, or null. Cheap enough for every commit.
Database* my_database();

}  // namespace cachematic::pg
