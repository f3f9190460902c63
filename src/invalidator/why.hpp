// Why an entry is dropped.
#pragma once

#include "invalidator/commit.hpp"
#include "invalidator/read.hpp"

namespace cachematic::invalidator {

// The SQL script names these, and protocol::Refusal, by their order.
enum class Cause : std::uint8_t { kChange, kRecheck, kDdl, kInvalidated, kInner, kTtl, kEvicted, kRefused, kFlush };
constexpr std::size_t kCauses = static_cast<std::size_t>(Cause::kFlush) + 1;

struct Why {
  Cause cause;
  Oid table = InvalidOid;
  Operation operation = Operation::kNone;
  std::uint64_t xid = 0;
  TimestampTz committed = 0;
  const Read* read = nullptr;  // of the entry itself
  bool guessed = false;        // the change lacked its old row, and the read could not say which rows it had
  AttrNumber sole_column = 0;  // all that changed, of a read that takes every column
};

}  // namespace cachematic::invalidator
