#include "insight/statistics.hpp"

#include "invalidator/template.hpp"

extern "C" {
#include <utils/timestamp.h>
}

namespace cachematic::insight {

namespace {

using invalidator::Cause;
using invalidator::Read;
using invalidator::Why;

constexpr std::size_t kMaxTablesOfName = 32;
constexpr std::size_t kMaxRememberedValues = 512;
constexpr std::size_t kMaxTimedDrops = 16384;
// When there is no room, those that are not in use and have fewer calls than this make some.
constexpr std::int64_t kFewCalls = 100;

std::size_t limit_of(std::size_t max_memory, std::size_t most) {
  return std::min(max_memory >> 16U, most);
}

// A long key is cut between characters, so up to three bytes short of the limit.
bool is_the_key(std::string_view name, std::string_view key) {
  return key.starts_with(name) && name.size() >= std::min(key.size(), protocol::kMaxNameBytes - 3);
}

}  // namespace

Statistics::Statistics(pg::Channel& channel, std::size_t max_memory)
    : names(limit_of(max_memory, 1000)),
      tables(limit_of(max_memory, 10'000)),
      statements(limit_of(max_memory, 5000)),
      channel_(channel),
      last_values_(std::min<std::size_t>(max_memory / 64, 16 << 20U)),
      drops_(limit_of(max_memory, 1000)) {}

std::uint32_t Statistics::name_of(std::string_view name, std::string_view key) {
  const std::uint32_t number = names.number_of(name);
  names[number].more_than_a_key |= number == 0 || !is_the_key(name, key);
  return number;
}

void Statistics::add_uses(std::string_view uses, core::Vector<std::uint32_t>& numbers) {
  numbers.assign(1, 0);
  for (protocol::Reader in(uses); !in.done();) {
    const auto use = in.get<protocol::Use>();
    const std::string_view text = in.bytes();
    const std::uint32_t number = numbers.emplace_back(statements.number_of(use.fingerprint));
    StatementCounts& statement = statements[number];
    statement.counts.calls += use.calls;
    statement.counts.duration += use.duration;
    if (number != 0 && statement.text.empty()) statement.text = text;
    const std::uint64_t known = number == 0 || !statement.text.empty() ? use.fingerprint : 0;
    if (channel_.known(use.fingerprint) != known) channel_.known(use.fingerprint) = known;
  }
}

void Statistics::add_scope(std::uint32_t name, protocol::Refusal refusal, protocol::Instant duration,
                           std::span<const Oid> read, std::span<const std::uint32_t> used) {
  Name& counts = names[name];
  counts.tally.add_scope(refusal);
  counts.evidence.add_scope(refusal, duration);
  for (const Oid table : read) {
    tables[tables.number_of(table)].tally.add_scope(refusal);
    if (counts.tables.size() < kMaxTablesOfName && std::ranges::find(counts.tables, table) == counts.tables.end())
      counts.tables.push_back(table);
  }
  for (const std::uint32_t statement : used.subspan(1))
    statements[statement].counts.refusals += refusal != protocol::Refusal::kNone ? 1 : 0;
}

void Statistics::add_report(const protocol::Report& report, std::string_view key, std::uint32_t name,
                            protocol::Packed<std::uint32_t> digests, const core::Entry* entry) {
  Name& counts = names[name];
  // A client that sends digests is asking for advice, which it must be able to read.
  counts.more_than_a_key |= digests.size() > 0 || name == 0 || !is_the_key(counts.key, key);
  counts.tally.hits += report.hits;
  counts.tally.reported_misses += report.misses;
  counts.audits += report.audits;
  counts.mismatches += report.mismatches;
  if (report.bytes > 0) counts.last_bytes = std::min<std::int64_t>(report.bytes, UINT32_MAX);
  counts.evidence.add_report(report, protocol::hash(key), digests, last_values_);

  // An entry that has gone since is taken to have read what its name's scopes do.
  core::Vector<Oid> read = entry != nullptr ? core::Vector<Oid>() : counts.tables;
  std::size_t steps = 0;
  for (const Read* at = entry != nullptr ? invalidator::first_read(*entry) : nullptr; at != nullptr && steps++ < 256;
       at = at->next_of_entry()) {
    if (std::ranges::find(read, at->form->form.table) == read.end()) read.push_back(at->form->form.table);
  }
  for (const Oid table : read) tables[tables.number_of(table)].tally.hits += report.hits;
}

Drop& Statistics::next_drop(const Why& why) {
  Drop& drop = drops_[drop_count_++ % drops_.size()];
  drop.at = GetCurrentTimestamp();
  drop.why = why;
  drop.why.read = nullptr;
  drop.form = why.read != nullptr ? forms_.intern(why.read->form->text) : nullptr;
  drop.values = why.read != nullptr && why.read->values().size() <= kMaxRememberedValues ? why.read->values() : "";
  return drop;
}

void Statistics::add_drop(const core::Entry& entry, const Why& why, std::string_view inner, protocol::Ticket ticket) {
  Name& name = names[entry.name];
  name.tally.add_drop(why.cause);
  name.evidence.add_drop(why);
  if (why.read != nullptr) statements[why.read->use].counts.drops++;
  Drop& drop = next_drop(why);
  drop.key = entry.key();
  drop.name = name.key;
  drop.inner = inner;

  // A write is charged to its table, and any other cause to the tables that the entry read.
  const std::uint32_t written = OidIsValid(why.table) ? tables.number_of(why.table) : 0;
  if (OidIsValid(why.table)) tables[written].tally.add_drop(why.cause);
  core::Set<Oid> charged;
  for (const Read* read = invalidator::first_read(entry); read != nullptr && !OidIsValid(why.table);
       read = read->next_of_entry()) {
    if (charged.insert(read->form->form.table).second)
      tables[tables.number_of(read->form->form.table)].tally.add_drop(why.cause);
  }
  if (why.committed != 0 && lags_.size() < kMaxTimedDrops)
    lags_.push_back({ticket, why.committed, entry.name, written});
}

void Statistics::add_flush(const Why& why) {
  bool any = false;
  names.each([&](Name& name) {
    any |= name.live > 0;
    name.tally.drops.at(static_cast<std::size_t>(Cause::kFlush)) += std::exchange(name.live, 0);
  });
  statements.each([](StatementCounts& statement) { statement.live = 0; });
  if (!any) return;
  Drop& drop = next_drop(why);
  drop.key = drop.name = drop.inner = "";
}

void Statistics::confirm(protocol::Ticket ticket) {
  if (lags_.empty() || lags_.front().ticket > ticket) return;
  const TimestampTz now = GetCurrentTimestamp();
  for (; !lags_.empty() && lags_.front().ticket <= ticket; lags_.pop_front()) {
    const Lag& lag = lags_.front();
    const std::int64_t microseconds = std::max<std::int64_t>(now - lag.committed, 0);
    if (Name* name = names.at(lag.name)) name->tally.add_lag(microseconds);
    if (TableCounts* table = lag.table != 0 ? tables.at(lag.table) : nullptr) table->tally.add_lag(microseconds);
  }
}

void Statistics::purge_statements(std::int64_t most_calls) {
  statements.purge([&](const StatementCounts& statement) { return statement.counts.calls <= most_calls; });
  for (auto& known : channel_.known_statements) known.store(0, std::memory_order_relaxed);
}

void Statistics::make_room(protocol::Instant now) {
  if (now < purged_ + 10 * protocol::kSecond) return;
  purged_ = now;
  if (names.full()) names.purge([](const Name& name) { return name.tally.hits + name.tally.misses() < kFewCalls; });
  if (tables.full()) tables.purge([](const TableCounts& table) { return table.tally.scopes() < kFewCalls; });
  if (statements.full()) purge_statements(kFewCalls);
}

void Statistics::reset() {
  names.each([](Name& name) {
    name.tally = {};
    name.audits = name.mismatches = 0;
    name.evidence = {};
  });
  names.purge([](const Name&) { return true; });
  tables[0].tally = {};
  tables.purge([](const TableCounts&) { return true; });
  statements.each([](StatementCounts& statement) { statement.counts = {}; });
  purge_statements(0);
  drop_count_ = 0;
  lags_.clear();
}

}  // namespace cachematic::insight
