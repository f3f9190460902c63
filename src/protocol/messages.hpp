// What backends, checkers and the invalidator say to each other.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <string_view>

#include "protocol/bytes.hpp"

namespace cachematic::protocol {

constexpr std::size_t kMaxKeyBytes = 4096;
constexpr std::size_t kMaxNameBytes = 256;

// Nanoseconds on the monotonic clock, which all processes of a machine share.
using Instant = std::int64_t;
constexpr Instant kMicrosecond = 1000;
constexpr Instant kMillisecond = 1000 * kMicrosecond;
constexpr Instant kSecond = 1000 * kMillisecond;
constexpr Instant kNever = INT64_MAX;
inline Instant now() {
  return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

// The outbox numbers its drops. See redis/outbox.hpp.
using Ticket = std::uint64_t;

enum class Refusal : std::uint8_t {
  kNone,
  kWrote,
  kOwnWrites,
  kFailed,
  kUnwatchable,
  kNeedsTtl,
  kStandby,
  kOvertaken,
  kOvertakenByDdl,
  kTooOld,
  kExpired,
  kNoRoom,
  kNotRunning,
  kNoAnswer,
  kInnerRefused,
  kInnerGone,
  kAbandoned,
  kMaintained,
};
constexpr std::size_t kRefusals = static_cast<std::size_t>(Refusal::kMaintained) + 1;

enum class Kind : std::uint8_t {
  kScope,      // ScopeHead, key, name, uses, the snapshot at its beginning, tokens, items
  kRefused,    // Refusal, key, name, uses, Packed<Oid> tables
  kSync,       // nothing
  kRechecked,  // Rechecked, then if it ran, as kScope
  kLoaded,     // maintain/messages.hpp
  kReport,     // protocol/listing.hpp
  kList,       // likewise
};

struct Envelope {
  Kind kind;
  std::int32_t sender;    // whose mailbox takes the answer
  std::uint32_t request;  // 0 if none is wanted
};

struct ScopeHead {
  Instant expires;
  Instant duration;
  // A COMMIT PREPARED was under way as the scope began, so its catalog caches may predate that transaction.
  bool beside_prepared;
};

// How a scope used one statement, for statistics. Its normalised text follows, unless the invalidator has that.
struct Use {
  std::uint64_t fingerprint;
  std::int64_t calls;
  Instant duration;
};

// A scope's items follow one another, each after its tag.
enum class Item : std::uint8_t {
  kTemplate,   // text; numbered from 0 in order
  kSnapshot,   // bytes: Packed<xid>, xmax and then the running ones; holds for the reads that follow
  kRead,       // ReadHead, values (pg/values.hpp)
  kStatement,  // StatementHead, context, text, parameters: how to run a statement again
  kInner,      // Ticket, key: the scope is overtaken if that key has a drop after the ticket
};

struct ReadHead {
  std::uint32_t form;       // the template's number
  std::uint32_t statement;  // with no kStatement of this number, a match is certain
  std::uint16_t use;        // counting from 1, or 0
  bool exact;               // no condition was left out
};

struct StatementHead {
  std::uint32_t number;
  std::uint32_t shape;  // the same for statements that differ in values alone
  std::uint64_t result;
  Instant duration;
};

// Calls `visit(item, fields)` for each of a scope's items.
template <class Visit>
void each_item(std::string_view items, Visit visit) {
  // For each kind: the size of its head, and how many runs of bytes follow.
  constexpr std::array<std::array<std::size_t, 2>, 5> kForms{
      {{0, 1}, {0, 1}, {sizeof(ReadHead), 1}, {sizeof(StatementHead), 3}, {sizeof(Ticket), 1}}};
  for (Reader in(items); !in.done();) {
    const auto item = in.get<Item>();
    visit(item, in);
    const auto& [head, runs] = kForms[static_cast<std::size_t>(item)];
    in.take(head);
    for (std::size_t run = 0; run < runs; run++) in.bytes();
  }
}

enum class Job : std::uint8_t {
  kRecheck,  // context, text, parameters
  // These are in maintain/messages.hpp.
  kLoad,
  kRun,  // as kLoad, but never as rows
  kFetch,
  kExpire,
};

// Begins a message to a checker.
struct JobHead {
  Job job;
  std::uint64_t number;  // of the doubt, for a recheck
  Instant deadline;
};

struct Rechecked {
  std::uint64_t doubt;
  bool ran;
  std::uint64_t result;
  Instant duration;
};

}  // namespace cachematic::protocol
