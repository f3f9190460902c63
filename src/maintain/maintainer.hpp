// Keeps the values of maintained entries up to date: from row changes where it can, else by a checker's queries.
// docs/maintained.md says what users see, and docs/architecture.md why it is right.
#pragma once

#include <absl/container/btree_set.h>

#include "insight/lister.hpp"
#include "invalidator/admission.hpp"
#include "invalidator/checker.hpp"
#include "maintain/maintained.hpp"
#include "maintain/messages.hpp"

namespace cachematic::maintain {

// Whatever changes an entry needs the Evaluator's session.
class Maintainer {
 public:
  struct Parts {
    pg::Channel& channel;
    redis::Outbox& outbox;
    Evaluator& evaluator;
    invalidator::Recent& recent;
    invalidator::Decoder& decoder;
    invalidator::Store& store;
    invalidator::Admission& admission;
    invalidator::Checker& checker;
  };
  explicit Maintainer(const Parts& parts);

  // Reads the declarations. Call it once the decoder is ready, outside a transaction.
  void start();

  // changes.cpp: from the matcher.
  bool watches(Oid table) const { return table == declarations_ || tables_.contains(table); }
  // `candidates` are the reads that the change may affect, of any entries.
  void on_change(const invalidator::Commit& commit, const invalidator::TableChanges& table,
                 const invalidator::Change& change, std::span<invalidator::Read* const> candidates);
  void on_commit(const invalidator::Commit& commit);

  // loading.cpp: a checker's answer.
  void conclude(protocol::Reader message);

  bool empty() const { return by_key_.empty(); }
  bool has(std::string_view key) const { return by_key_.contains(key); }
  // Someone may have written over the key's value.
  void write_again(std::string_view key);

  // Does what is due; with `hurry`, without waiting for more of a burst.
  void attend(bool hurry);
  protocol::Instant next_attention() const;
  bool holds_any() const { return !holding_.empty(); }
  // Whether every value has taken in the commits up to this, or has been dropped. If so, none older will be written.
  bool release(std::uint64_t commit);

  void list(const protocol::PageRequest& request, protocol::Page& page) const;

 private:
  template <class Key>
  using Queue = absl::btree_set<std::pair<Key, Maintained*>, std::less<>, core::Allocator<std::pair<Key, Maintained*>>>;
  struct HeldTable {
    uint32 layout;
    core::Vector<int> columns;  // of its key
    core::Set<Family*> linked_by;
  };

  Maintained& declare(std::string_view key, std::uint64_t commit);
  void remove(Maintained& entry);
  void on_drop(core::Entry& dropped, invalidator::Cause cause);
  void fall_behind(Maintained& entry, std::uint64_t commit);
  void hold(Maintained& entry, std::optional<Maintained::Behind> behind);
  void schedule(Maintained& entry, protocol::Instant due);
  void step(Maintained& entry, protocol::Instant now, bool hurry);
  void advance(Maintained& entry, protocol::Instant now);
  void publish(Maintained& entry, protocol::Instant now);
  void withdraw(Maintained& entry);
  void fail(Maintained& entry, std::string_view error);
  bool send(Maintained* entry, protocol::Job job, std::string_view more);
  void look_after_all(protocol::Instant now);
  bool serving() const;

  void on_declaration(const invalidator::Commit& commit, const invalidator::Change& change);
  void find_holders(const invalidator::TableChanges& table, const invalidator::Change& change, std::uint64_t commit);
  bool change_targets(Family& family, const invalidator::Change& change, const ChangedKeys& keys, std::uint64_t commit);
  void lose_state(Maintained& entry, std::uint64_t commit);
  void apply(Maintained& entry, const invalidator::TableChanges& table, const invalidator::Change& change,
             std::uint64_t commit);
  template <class Body>
  bool with_state(Maintained& entry, Body&& body);

  void take_value(Maintained& entry, protocol::Reader message, protocol::Instant duration);
  void take_rows(Maintained& entry, protocol::Reader message);
  void take_targets(Maintained& entry, protocol::Reader message);
  core::Entry& enter(Maintained& entry, const invalidator::Submission& scope);
  std::shared_ptr<Family> family_for(std::string_view recipe);
  void watch(Family& family);
  template <class Apply>
  bool replay(const Source& source, invalidator::Xids snapshot, Apply apply);
  void add_targets(Maintained& entry, invalidator::Xids snapshot, std::string_view links, std::string_view rows);

  Parts parts_;
  Oid declarations_ = InvalidOid, expiries_ = InvalidOid;
  Holdings holdings_;
  core::Map<std::string_view, std::weak_ptr<Family>> families_;
  core::Map<Oid, HeldTable> tables_;  // the tables whose rows have been held
  core::Vector<std::unique_ptr<Maintained>> slots_;
  core::Vector<std::size_t> free_slots_;
  core::Map<std::string_view, Maintained*> by_key_;
  Queue<std::uint64_t> holding_;
  Queue<protocol::Instant> due_;
  core::Set<Maintained*> failed_;
  core::Vector<Maintained*> touched_;
  bool was_serving_ = false;
  std::uint64_t released_ = 0;
  std::uint64_t jobs_ = 0, writes_ = 0;
  std::size_t checking_ = 0;         // the next slot whose value Redis is asked for
  protocol::Instant rested_at_ = 0;  // when the next batch of values may be written
  protocol::Instant next_check_ = 0, next_expiry_ = 0, expired_at_ = 0;
};

// Runs `body` with the entry's arguments bound. If it fails, the query is run instead, to say why.
template <class Body>
bool Maintainer::with_state(Maintained& entry, Body&& body) {
  const invalidator::Read* read = invalidator::first_read(*entry.entry);
  read->form->bind(read->values(), parts_.evaluator);
  if (parts_.evaluator.attempt(body)) return true;
  entry.state.reset();
  entry.run_as_it_is = true;
  return false;
}

}  // namespace cachematic::maintain
