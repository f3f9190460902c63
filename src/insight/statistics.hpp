// What the invalidator counts, by scope name, table and statement, and the drops that it remembers.
#pragma once

#include "core/pool.hpp"
// The server's headers go last.
#include "insight/evidence.hpp"
#include "insight/registry.hpp"
#include "insight/tally.hpp"
#include "pg/channel.hpp"

namespace cachematic::insight {

struct Name : core::Metered {
  core::String key;
  std::int64_t live = 0;
  Tally tally;
  bool more_than_a_key = false;  // a key without a colon is its own name by default, and must not be shown as one
  std::int64_t audits = 0, mismatches = 0;
  std::uint32_t last_bytes = 0;  // of a value, as the guess for the next
  core::Vector<Oid> tables;      // some that its scopes read
  Evidence evidence;
};

struct TableCounts : core::Metered {
  Oid key = InvalidOid;
  std::int64_t live = 0;  // for the Registry; nothing holds a table's number
  Tally tally;
};

struct StatementCounts : core::Metered {
  std::uint64_t key = 0;
  std::int64_t live = 0;
  core::String text;
  struct Counts {
    std::int64_t calls, drops, refusals, rechecks, rechecks_cleared;
    protocol::Instant duration;
  } counts{};
};

struct Drop {
  TimestampTz at = 0;
  core::String key, name, inner;
  invalidator::Why why{};
  core::Pool::Text form;  // of the read that matched
  core::String values;    // empty if they were long
};

class Statistics {
 public:
  // Each limit is in proportion to max_memory as it is at the start.
  Statistics(pg::Channel& channel, std::size_t max_memory);

  std::uint32_t name_of(std::string_view name, std::string_view key);

  // Counts the statements of a scope, and gives their numbers, from index 1.
  void add_uses(std::string_view uses, core::Vector<std::uint32_t>& numbers);
  void add_scope(std::uint32_t name, protocol::Refusal refusal, protocol::Instant duration, std::span<const Oid> read,
                 std::span<const std::uint32_t> used);
  // `entry` is null if the key is not live.
  void add_report(const protocol::Report& report, std::string_view key, std::uint32_t name,
                  protocol::Packed<std::uint32_t> digests, const core::Entry* entry);
  void add_drop(const core::Entry& entry, const invalidator::Why& why, std::string_view inner, protocol::Ticket ticket);
  void add_flush(const invalidator::Why& why);
  // Ends the lag of the drops up to this ticket.
  void confirm(protocol::Ticket ticket);

  // Call now and then, with no number held but by entries and reads.
  void make_room(protocol::Instant now);
  void reset();

  Registry<std::string_view, Name> names;
  Registry<Oid, TableCounts> tables;
  Registry<std::uint64_t, StatementCounts> statements;

  // Drops are numbered from 0, and the latest are kept.
  std::uint64_t drop_count() const { return drop_count_; }
  std::uint64_t oldest_drop() const { return drop_count_ - std::min<std::uint64_t>(drop_count_, drops_.size()); }
  const Drop& drop(std::uint64_t number) const { return drops_[number % drops_.size()]; }

 private:
  struct Lag {
    protocol::Ticket ticket;
    TimestampTz committed;
    std::uint32_t name, table;
  };

  Drop& next_drop(const invalidator::Why& why);
  void purge_statements(std::int64_t most_calls);

  pg::Channel& channel_;
  LastValues last_values_;
  core::Pool forms_;
  core::Vector<Drop> drops_;
  std::uint64_t drop_count_ = 0;
  core::Deque<Lag> lags_;
  protocol::Instant purged_ = 0;
};

}  // namespace cachematic::insight
