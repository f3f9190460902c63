// What the invalidator and its checker say to each other about maintained entries.
#pragma once

#include "protocol/messages.hpp"

namespace cachematic::maintain {

// After the JobHead of a Job::kLoad, kRun or kFetch: the key in UTF-8; and for a fetch, the join table's rows whose
// targets are wanted, each by put_bytes(). A Job::kExpire has nothing more.

enum class Outcome : std::uint8_t {
  kGone,     // the key is not declared
  kFailed,   // the error
  kValue,    // the value, then the scope as for Kind::kScope
  kRows,     // RowsHead, snapshot, recipe, template, its values, each source's rows, totals, then the scope
  kFetched,  // snapshot, the target's rows
  kExpired,  // an Instant: when the next declaration expires
};

// Begins a Kind::kLoaded message, and the key follows.
struct Loaded {
  std::uint64_t job;
  Outcome outcome;
  protocol::Instant duration;
};

struct RowsHead {
  std::int64_t limit;  // of a top-K query
  bool complete;       // the first source's rows are all that match
};

// Rows are heap tuples of Source::row_type(), each by put_bytes(). Totals are, for each output, how many values it
// counts as an int64, and their sum as a numeric by put_bytes().

}  // namespace cachematic::maintain
