#include "invalidator/configuration.hpp"

#include <unistd.h>

#include "pg/channel.hpp"
#include "pg/guard.hpp"
#include "pg/settings.hpp"

extern "C" {
#include <access/xact.h>
#include <access/xlog.h>
#include <commands/extension.h>
#include <mb/pg_wchar.h>
#include <postmaster/postmaster.h>
}

namespace cachematic::invalidator {

namespace {

std::string instance_name() {
  std::array<char, 256> host{};
  gethostname(host.data(), host.size() - 1);
  return std::string(host.data()) + ":" + std::to_string(PostPortNumber) + ":" + DataDir;
}

}  // namespace

Oid find_extension(pg::Database& database, std::uint32_t requests) {
  const Oid found = pg::call([] {
    StartTransactionCommand();
    const Oid extension = get_extension_oid("cachematic", true);
    CommitTransactionCommand();
    MemoryContextSwitchTo(TopMemoryContext);
    return extension;
  });
  database.retired = OidIsValid(found) ? 0 : requests + 1;
  return found;
}

redis::Config redis_config(pg::Database& database) {
  std::array<char, 2048> name_space{};
  TimeLineID timeline = 0;
  pg::call([&] {
    StartTransactionCommand();
    const char* local = pg::current_namespace();
    database.name_space.set(local);
    strlcpy(name_space.data(), pg_server_to_any(local, static_cast<int>(strlen(local)), PG_UTF8), name_space.size());
    CommitTransactionCommand();
    GetFlushRecPtr(&timeline);
  });
  const pg::Settings& settings = pg::settings;
  return {settings.redis_url,
          name_space.data(),
          std::chrono::milliseconds(settings.max_staleness_ms),
          {settings.redis_ca_file, settings.redis_cert_file, settings.redis_key_file, settings.redis_tls_verify},
          {GetSystemIdentifier(), timeline, MyDatabaseId, instance_name()}};
}

Budget Budget::from_settings() {
  const std::size_t total = std::size_t{1024} * pg::settings.max_memory_kb;
  const std::size_t eighth = total / 8;
  // A reload may set it back, and is followed by another call.
  logical_decoding_work_mem = static_cast<int>(eighth / 1024);
  const std::size_t inbox = total / 32;
  return {total, eighth, eighth, inbox, total - eighth - inbox - std::min(pg::Channel::size(), total - 2 * eighth)};
}

}  // namespace cachematic::invalidator
