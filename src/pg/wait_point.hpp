// Named places where a test can hold a process, to make a race deterministic. With cachematic.debug_fault set to
// 'wait_points', a process stops at one while a session holds pg_advisory_lock(25453, hashtext(name)).
#pragma once

#include "pg/postgres.hpp"
#include "pg/settings.hpp"

extern "C" {
#include <common/hashfn.h>
#include <storage/lock.h>
}

namespace cachematic::pg {

inline void wait_point(std::string_view name) {
  constexpr uint32 kClass = 25453;
  if (likely(settings.debug_fault != kWaitPoints)) return;
  LOCKTAG tag;
  const uint32 hash = hash_bytes(reinterpret_cast<const unsigned char*>(name.data()), static_cast<int>(name.size()));
  SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, kClass, hash, 2);
  LockAcquire(&tag, ShareLock, true, false);
  LockRelease(&tag, ShareLock, true);
}

}  // namespace cachematic::pg
