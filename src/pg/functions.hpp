// What a function may do, as far as caching is concerned.
#pragma once

#include "pg/postgres.hpp"

namespace cachematic::pg {

enum class Reach : std::uint8_t {
  kWatched,   // its result follows from its arguments, the session's settings, and statements that we see
  kOurs,      // opens or closes a scope, or the like
  kClock,     // now() and its kin
  kVolatile,  // declared so
  kServer,    // catalogs, statistics and other state of the server
  kOpaque,    // stable, but in a language whose reads we cannot see
  kUndecoded  // sequences and large objects
};

struct Function {
  Oid oid;  // the hash key
  uint64 catalog_version;
  Reach reach;
  bool immutable;
  bool compiled;   // in C, as opposed to SQL or a procedural language
  bool evaluable;  // the invalidator may call it
  Oid schema;
  NameData name;
};

// By value, since any catalog access may refresh the cache behind it.
Function describe_function(Oid oid);

inline bool evaluable_function(Oid oid) {
  return OidIsValid(oid) && describe_function(oid).evaluable;
}

// Rises whenever this process hears that a function, type, relation, schema or role changed.
uint64 catalog_version();

// A change to a role, function or schema locks no reader out. If the server hears of it while it makes a plan, or lists
// a role's memberships, it keeps the outdated result. This discards both once more, if there was such a change.
void repeat_unlocked_invalidations();

// A hash in pg_proc's cache that stands for no function. See capture/annotation.cpp.
constexpr uint32 kReplanMark = 0xCAC4E001;

}  // namespace cachematic::pg
