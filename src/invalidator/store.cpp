#include "invalidator/store.hpp"

namespace cachematic::invalidator {

Store::Store(redis::Outbox& outbox, Evaluator& evaluator, pg::Counters& counters)
    : outbox_(outbox), evaluator_(evaluator), counters_(counters) {}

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
  read->form->table->add(*read, evaluator_);
  if (statement != 0) this->statement(statement)->reads++;
  read->next = entry.reads;
  entry.reads = read.release();
}

void Store::free_read(Read* read) {
  const OwnedRead owned(read);
  read->form->table->remove(*read, evaluator_);
  templates().release(*read->form);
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

void Store::send_drop(std::string_view key) {
  last_drops_[protocol::hash(key) % last_drops_.size()] = outbox_.drop(key);
}

void Store::sweep() {
  if (reasons_.empty()) return;
  graph().sweep([&](core::Entry& entry, std::size_t n) {
    const Why why = n < reasons_.size() ? reasons_[n] : Why{Cause::kInner};
    pg::bump(why.cause == Cause::kEvicted ? counters_.evictions : counters_.drops);
    send_drop(entry.key());
    while (Read* read = first_read(entry)) {
      entry.reads = read->next;
      const std::uint32_t statement = read->statement;
      free_read(read);
      collect(statement);
    }
  });
  reasons_.clear();
  if (reasons_.capacity() > 1024) reasons_.shrink_to_fit();
}

void Store::drop(std::string_view key, const Why& why) {
  core::Entry* entry = graph().find(key);
  if (entry == nullptr) return send_drop(key);
  doom(*entry, why);
  sweep();
}

// The indexes go whole, so no read is taken out of one.
void Store::flush() {
  for (std::size_t slot = 0; slot < graph().slot_count(); slot++) {
    const core::Entry* entry = graph().at(slot);
    for (Read* read = entry != nullptr ? first_read(*entry) : nullptr; read != nullptr;) {
      const OwnedRead owned(std::exchange(read, read->next_of_entry()));
    }
  }
  contents_ = std::make_unique<Contents>();
  last_flush_ = outbox_.flush();
  pg::bump(counters_.flushes);
}

bool Store::dropped_after(std::string_view key, protocol::Ticket ticket) const {
  return last_flush_ > ticket || last_drops_[protocol::hash(key) % last_drops_.size()] > ticket;
}

}  // namespace cachematic::invalidator
