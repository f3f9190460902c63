#include "pg/shared.hpp"

#include "pg/compat.hpp"

extern "C" {
#include <mb/pg_wchar.h>
#include <storage/ipc.h>
#include <storage/shmem.h>
#include <utils/timestamp.h>
}

namespace cachematic::pg {

Shared* shared = nullptr;

namespace {

constexpr const char* kName = "cachematic";

shmem_request_hook_type next_request_hook = nullptr;
shmem_startup_hook_type next_startup_hook = nullptr;

// More places than workers, so that a database that found no worker can say so.
std::size_t database_count() {
  return 4 * static_cast<std::size_t>(max_worker_processes) + 32;
}

std::size_t shared_size() {
  return CACHELINEALIGN(sizeof(Shared)) + database_count() * sizeof(Database) + MaxBackends * sizeof(Backend);
}

void request_memory() {
  if (next_request_hook != nullptr) next_request_hook();
  RequestAddinShmemSpace(shared_size());
  RequestNamedLWLockTranche(kName, 1);
}

void start_memory() {
  if (next_startup_hook != nullptr) next_startup_hook();
  LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
  bool found = false;
  char* memory = static_cast<char*>(ShmemInitStruct(kName, shared_size(), &found));
  shared = reinterpret_cast<Shared*>(memory);
  if (!found) {
    memset(memory, 0, shared_size());
    shared->directory_lock = &GetNamedLWLockTranche(kName)->lock;
    shared->directory_version = 1;
    shared->databases = {reinterpret_cast<Database*>(memory + CACHELINEALIGN(sizeof(Shared))), database_count()};
    shared->backends = {reinterpret_cast<Backend*>(shared->databases.data() + database_count()),
                        static_cast<std::size_t>(MaxBackends)};
    if (!pg_strong_random(shared->secret.data(), shared->secret.size())) {
      ereport(FATAL, (errmsg("cachematic could not generate a random secret")));
    }
  }
  LWLockRelease(AddinShmemInitLock);
}

void reset(Database& place) {
  place.retired = 0;
  place.served = false;
  place.clean_up = false;
  place.caught_up = 0;
  place.decoded = InvalidXLogRecPtr;
  place.report(State::kStarting);
  place.name_space.set("");
  place.last_error.set("");
  place.last_error_at = 0;
  memset(static_cast<void*>(&place.counters), 0, sizeof place.counters);
}

}  // namespace

const char* state_name(State state) {
  static constexpr std::array kNames{"starting", "waiting", "flushing",      "running", "redis down",
                                     "fenced",   "stopped", "misconfigured", "standby"};
  return kNames.at(static_cast<std::size_t>(state));
}

void Note::set(std::string_view text) {
  version_++;
  *std::copy_n(text.data(), std::min(text.size(), text_.size() - 1), text_.data()) = '\0';
  version_++;
}

char* Note::get() const {
  char* copy = static_cast<char*>(palloc(text_.size()));
  for (int tries = 0; tries < 100; tries++) {
    const std::uint32_t before = version_;
    memcpy(copy, text_.data(), text_.size());
    if (before % 2 == 0 && before == version_) break;
  }
  copy[text_.size() - 1] = '\0';
  // It may have been cut inside a character, or quote what Redis said.
  const int size = static_cast<int>(strlen(copy));
  for (int at = 0; (at += pg_encoding_verifymbstr(GetDatabaseEncoding(), copy + at, size - at)) < size;) copy[at] = '?';
  return copy;
}

bool Note::is(std::string_view text) const {
  return text.substr(0, text_.size() - 1) == text_.data();
}

void Database::wake() const {
  if (pid != 0) SetLatch(latch_of(number));
}

bool Database::report(State next, std::string_view why, std::string_view fix) {
  if (state == next && detail.is(why)) return false;
  detail.set(why);
  hint.set(fix);
  state = next;
  return true;
}

void Database::report_error(std::string_view message) {
  last_error.set(message);
  last_error_at = GetCurrentTimestamp();
}

void Shared::wake_launcher() const {
  if (const int number = launcher; number != 0) SetLatch(latch_of(number - 1));
}

bool Shared::held(Oid database) const {
  return std::ranges::any_of(backends, [&](const Backend& backend) { return backend.holds == database; });
}

Database* Shared::find(Oid database) const {
  const auto place = std::ranges::find_if(databases, [&](const Database& at) { return at.oid == database; });
  return place == databases.end() ? nullptr : &*place;
}

Database* Shared::request(Oid database) {
  LWLockAcquire(directory_lock, LW_EXCLUSIVE);
  Database* place = find(database);
  if (place == nullptr && (place = find(InvalidOid)) != nullptr) {
    reset(*place);
    place->oid = database;
    directory_version++;
  }
  if (place != nullptr) place->requests++;
  LWLockRelease(directory_lock);
  if (place != nullptr) place->wake();
  wake_launcher();
  return place;
}

bool Shared::release(Database& database, std::uint32_t requests) {
  LWLockAcquire(directory_lock, LW_EXCLUSIVE);
  const bool unwanted = database.requests == requests;
  if (unwanted) {
    database.oid = InvalidOid;
    directory_version++;
  }
  LWLockRelease(directory_lock);
  return unwanted;
}

void install_shared_memory() {
  next_request_hook = shmem_request_hook;
  shmem_request_hook = request_memory;
  next_startup_hook = shmem_startup_hook;
  shmem_startup_hook = start_memory;
}

Database* my_database() {
  static std::uint32_t version = 0;
  static Database* place = nullptr;
  if (const std::uint32_t current = shared->directory_version; version != current && OidIsValid(MyDatabaseId)) {
    place = shared->find(MyDatabaseId);
    version = current;
  }
  return place;
}

}  // namespace cachematic::pg
