#include "invalidator/store.hpp"

#include <cmath>

#include "pg/settings.hpp"

namespace cachematic::invalidator {

Store::Store(redis::Outbox& outbox, Evaluator& evaluator, pg::Counters& counters, pg::Channel& channel,
             std::size_t max_memory)
    : statistics(channel, max_memory),
      outbox_(outbox),
      evaluator_(evaluator),
      counters_(counters),
      eviction_(std::min<std::size_t>(max_memory / 64, 64 << 20U)) {
  follow_policy();
}

double Store::weight_of(std::string_view key, std::uint32_t cost_us, std::uint32_t value_bytes) {
  const double bytes = pg::settings.max_value_bytes_kb != 0 ? std::max(value_bytes, 64U) : 0;
  return eviction_.weigh(policy_, {protocol::hash(key), cost_us / 1e6, bytes});
}

// A maintained entry goes only when no other is left.
void Store::reweigh(const core::Entry& entry) {
  graph().weigh(entry, entry.maintained ? HUGE_VAL : weight_of(entry.key(), entry.cost_us, entry.value_bytes));
}

void Store::follow_policy() {
  if (std::exchange(policy_, static_cast<core::Policy>(pg::settings.eviction)) == policy_) return;
  for (std::size_t slot = 0; slot < graph().slot_count(); slot++) {
    if (const core::Entry* entry = graph().at(slot)) reweigh(*entry);
  }
}

void Store::count_requests(std::string_view key, double count) {
  eviction_.requests.add(protocol::hash(key), count, graph().size());
  const core::Entry* entry = graph().find(key);
  if (entry != nullptr && policy_ != core::Policy::kFifo) reweigh(*entry);
  // This policy's weights do not age by themselves.
  if (policy_ != core::Policy::kWeight || graph().size() == 0) return;
  if (const core::Entry* other = graph().at(++ageing_ % graph().slot_count())) reweigh(*other);
}

core::Entry& Store::enter(std::string_view key, std::uint32_t name, protocol::Instant cost) {
  const auto cost_us =
      static_cast<std::uint32_t>(std::min<protocol::Instant>(cost / protocol::kMicrosecond, UINT32_MAX));
  const std::uint32_t guess = statistics.names[name].last_bytes;
  core::Entry* entry = graph().find(key);
  if (entry == nullptr) {
    entry = &graph().add(key, weight_of(key, cost_us, guess));
    entry->name = name;
    entry->value_bytes = guess;
    contents_->value_bytes += guess;
    statistics.names[name].live++;
  }
  entry->cost_us = cost_us;
  entry->admitted_at = protocol::now() / protocol::kSecond;
  return *entry;
}

void Store::set_size(core::Entry& entry, std::uint32_t bytes) {
  contents_->value_bytes += std::uint64_t{bytes} - std::exchange(entry.value_bytes, bytes);
  if (policy_ == core::Policy::kSaving || entry.maintained) reweigh(entry);
}

bool Store::over_quota(std::size_t spare) const {
  const std::size_t entries = contents_->graph.size();
  const std::uint64_t bytes =
      contents_->value_bytes + spare * contents_->value_bytes / std::max<std::size_t>(entries, 1);
  return (pg::settings.max_entries != 0 && entries + spare > static_cast<std::size_t>(pg::settings.max_entries)) ||
         (pg::settings.max_value_bytes_kb != 0 && bytes > std::uint64_t{1024} * pg::settings.max_value_bytes_kb);
}

std::uint32_t Store::add_statement(Statement statement) {
  while (++last_statement_ == 0 || contents_->statements.contains(last_statement_)) {
  }
  contents_->statements.emplace(last_statement_, std::move(statement));
  return last_statement_;
}

Statement* Store::statement(std::uint32_t number) {
  const auto found = contents_->statements.find(number);
  return found == contents_->statements.end() ? nullptr : &found->second;
}

void Store::attach(core::Entry& entry, OwnedRead read, std::uint32_t statement) {
  read->entry = &entry;
  read->statement = statement;
  read->form->users++;
  statistics.statements[read->use].live++;
  read->form->table->add(*read, evaluator_);
  if (statement != 0) this->statement(statement)->reads++;
  read->next = entry.reads;
  entry.reads = read.release();
}

void Store::free_read(Read* read) {
  const OwnedRead owned(read);
  read->form->table->remove(*read, evaluator_);
  templates().release(*read->form);
  statistics.statements[read->use].live--;
  if (read->statement != 0) statement(read->statement)->reads--;
}

void Store::detach(std::uint32_t statement) {
  for (core::Attachment** link = &this->statement(statement)->entry->reads; *link != nullptr;) {
    auto* read = static_cast<Read*>(*link);
    if (read->statement == statement) {
      *link = read->next;
      free_read(read);
    } else {
      link = &read->next;
    }
  }
}

void Store::collect(std::uint32_t statement) {
  if (statement != 0 && this->statement(statement)->reads == 0) contents_->statements.erase(statement);
}

void Store::doom(core::Entry& entry, const Why& why) {
  if (graph().doom(entry)) reasons_.push_back(why);
}

void Store::doom_relying_on(std::span<const protocol::Token> tokens, const Why& why) {
  for (core::Entry* entry : graph().relying_on(tokens)) doom(*entry, why);
}

protocol::Ticket Store::note_ticket(std::string_view key, protocol::Ticket ticket) {
  return last_drops_[protocol::hash(key) % last_drops_.size()] = ticket;
}

void Store::detach_all(core::Entry& entry) {
  while (Read* read = first_read(entry)) {
    entry.reads = read->next;
    const std::uint32_t statement = read->statement;
    free_read(read);
    collect(statement);
  }
}

void Store::note_outers(const core::Entry& inner, const Why& why) {
  if (inner.extras == nullptr) return;
  for (const core::Entry* outer : inner.extras->outers) {
    inner_drops_.try_emplace(
        outer, InnerDrop{core::String(inner.key()), {Cause::kInner, why.table, why.operation, why.xid, why.committed}});
  }
}

void Store::sweep() {
  if (reasons_.empty()) return;
  graph().sweep([&](core::Entry& entry, std::size_t n) {
    const auto by_inner = inner_drops_.extract(&entry);
    const bool own = n < reasons_.size() && reasons_[n].cause != Cause::kInner;
    const Why why = own ? reasons_[n] : by_inner.mapped().why;
    note_outers(entry, why);
    pg::bump(why.cause == Cause::kEvicted ? counters_.evictions : counters_.drops);
    statistics.add_drop(entry, why, own ? "" : by_inner.mapped().key,
                        note_ticket(entry.key(), outbox_.drop(entry.key())));
    statistics.names[entry.name].live--;
    contents_->value_bytes -= entry.value_bytes;
    if (entry.maintained) on_maintained_drop(entry, why.cause);
    detach_all(entry);
  });
  reasons_.clear();
  if (reasons_.capacity() > 1024) reasons_.shrink_to_fit();
}

void Store::drop(std::string_view key, const Why& why) {
  core::Entry* entry = graph().find(key);
  if (entry == nullptr) {
    note_ticket(key, outbox_.drop(key));
    return;
  }
  doom(*entry, why);
  sweep();
}

void Store::drop_outers(const core::Entry& inner) {
  if (inner.extras == nullptr) return;
  note_outers(inner, {Cause::kInner});
  for (core::Entry* outer : inner.extras->outers) doom(*outer, {Cause::kInner});
  sweep();
}

// The outer entries go first, so that no reader finds the new value beside one that was built on the old.
void Store::put(core::Entry& entry, std::string_view value) {
  drop_outers(entry);
  set_size(entry, value.size());
  note_ticket(entry.key(), outbox_.put(entry.key(), value));
}

void Store::withdraw(std::string_view key, core::Entry* entry) {
  if (entry == nullptr) return drop(key, {Cause::kInvalidated});
  drop_outers(*entry);
  note_ticket(key, outbox_.drop(key));
}

// The indexes go whole, so no read is taken out of one.
void Store::flush(const Why& why) {
  for (std::size_t slot = 0; slot < graph().slot_count(); slot++) {
    core::Entry* entry = graph().at(slot);
    if (entry != nullptr && entry->maintained) on_maintained_drop(*entry, Cause::kFlush);
    for (Read* read = entry != nullptr ? first_read(*entry) : nullptr; read != nullptr;) {
      const OwnedRead owned(std::exchange(read, read->next_of_entry()));
    }
  }
  contents_ = std::make_unique<Contents>();
  last_flush_ = outbox_.flush();
  statistics.add_flush(why);
  pg::bump(counters_.flushes);
  malloc_trim(0);
}

bool Store::dropped_after(std::string_view key, protocol::Ticket ticket) const {
  return last_flush_ > ticket || last_drops_[protocol::hash(key) % last_drops_.size()] > ticket;
}

}  // namespace cachematic::invalidator
