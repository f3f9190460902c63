// How the views get their rows from the invalidator: a page at a time, so that no listing holds it up.
#pragma once

#include <array>
#include <cstdint>

namespace cachematic::protocol {

enum class Listing : std::uint8_t {
  kEntries,
  kReads,
  kRecentDrops,
  kStatements,
  kNames,
  kTables,
  kAdvice,
  kMaintained,
  kReset
};

// Where a listing goes on. It starts at zero.
struct Cursor {
  std::uint64_t place;
  std::uint32_t within;
  bool done;
};

// In a kList message, followed by a key if the listing is of that entry alone.
struct PageRequest {
  Listing listing;
  Cursor cursor;
  bool may_see_keys;      // else names that are whole keys are left out
  std::uint32_t segment;  // the backend's dynamic shared memory for the Page
};

struct Page {
  // A page ends with the row that passes this size. No row is as large as the rest.
  static constexpr std::size_t kFull = std::size_t{64} << 10U;
  Cursor next;
  std::uint32_t size;
  std::array<char, std::size_t{2} << 20U> fields;
};

// Each field is its tag and then its value. Rows follow one another with no mark between.
enum class Field : std::uint8_t {
  kNull,
  kInteger,    // int64; also for a timestamp or an oid
  kReal,       // double
  kBoolean,    // bool
  kUtf8,       // bytes
  kLocalText,  // bytes, in the database's encoding
  kIntegers,   // bytes: Packed<int64>
  kUtf8s,      // bytes: each by put_bytes()
  kRead,  // three columns: the table, its columns and the predicate. Template bytes, empty for the last one's; values
          // bytes
};

// One key and user session, from cachematic.report(). The key, name and Packed<uint32> digests follow.
struct Report {
  std::uint64_t session;  // a hash, or 0
  std::int64_t hits, misses, bytes, audits, mismatches;
  double hit_seconds, seconds;
};

}  // namespace cachematic::protocol
