// The live entries with their reads, and the one way out for them: to Redis.
#pragma once

#include <functional>

#include "core/eviction.hpp"
#include "core/graph.hpp"
#include "core/pool.hpp"
#include "redis/outbox.hpp"
// The server's headers go last.
#include "insight/statistics.hpp"
#include "invalidator/templates.hpp"
#include "pg/shared.hpp"

namespace cachematic::invalidator {

// A statement of one entry that can be run again. It lives as long as it has reads.
struct Statement {
  core::Entry* entry;
  core::Pool::Text context, text;
  core::String parameters;
  std::uint64_t result;
  protocol::Instant duration;
  std::uint32_t shape;
  std::uint32_t use = 0;  // its number in the statistics
  std::uint32_t reads = 0;
  std::uint64_t doubt = 0;  // the open one
};

// Whatever removes a read needs an Evaluator's session.
class Store {
 public:
  Store(redis::Outbox& outbox, Evaluator& evaluator, pg::Counters& counters, pg::Channel& channel,
        std::size_t max_memory);
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;

  core::Graph& graph() { return contents_->graph; }
  Templates& templates() { return contents_->templates; }
  core::Pool& pool() { return contents_->pool; }

  // The entry for the key, which is made if need be, as just computed.
  core::Entry& enter(std::string_view key, std::uint32_t name, protocol::Instant cost);
  // Counts requests for a key, live or not.
  void count_requests(std::string_view key, double count);
  void set_size(core::Entry& entry, std::uint32_t bytes);
  double recent_requests(const core::Entry& entry) const {
    return eviction_.requests.recent(protocol::hash(entry.key()));
  }
  // Whether there are more entries or bytes of values than the settings allow, with `spare` entries more.
  bool over_quota(std::size_t spare = 0) const;
  // Call after a reload.
  void follow_policy();

  std::uint32_t add_statement(Statement statement);
  Statement* statement(std::uint32_t number);
  void attach(core::Entry& entry, OwnedRead read, std::uint32_t statement);
  // Removes the reads of a statement, but keeps it for new ones.
  void detach(std::uint32_t statement);
  // Frees a statement if it has no reads.
  void collect(std::uint32_t statement);
  void detach_all(core::Entry& entry);

  // Entries stay valid until sweep(), which drops them and their outer entries.
  void doom(core::Entry& entry, const Why& why);
  void doom_relying_on(std::span<const protocol::Token> tokens, const Why& why);
  void sweep();
  // The key goes from Redis whether or not it is live.
  void drop(std::string_view key, const Why& why);
  // Writes a maintained entry's value, and drops the entries that depend on it.
  void put(core::Entry& entry, std::string_view value);
  // Takes a maintained value out of Redis, but leaves its entry, which may be null.
  void withdraw(std::string_view key, core::Entry* entry);
  void flush(const Why& why);

  // It may also say yes for a key that shares a hash with one that was.
  bool dropped_after(std::string_view key, protocol::Ticket ticket) const;

  insight::Statistics statistics;
  // Told of each maintained entry as it is dropped.
  std::function<void(core::Entry&, Cause)> on_maintained_drop;

 private:
  struct Contents {
    core::Pool pool;
    core::Graph graph;
    Templates templates;
    core::Map<std::uint32_t, Statement> statements;
    std::uint64_t value_bytes = 0;
  };

  void free_read(Read* read);
  protocol::Ticket note_ticket(std::string_view key, protocol::Ticket ticket);
  double weight_of(std::string_view key, std::uint32_t cost_us, std::uint32_t value_bytes);
  void reweigh(const core::Entry& entry);
  void drop_outers(const core::Entry& inner);
  void note_outers(const core::Entry& inner, const Why& why);

  redis::Outbox& outbox_;
  Evaluator& evaluator_;
  pg::Counters& counters_;
  std::unique_ptr<Contents> contents_ = std::make_unique<Contents>();
  core::Vector<Why> reasons_;  // of the doomed
  struct InnerDrop {
    core::String key;
    Why why;
  };
  core::Map<const core::Entry*, InnerDrop> inner_drops_;  // by outer entry
  core::Eviction eviction_;
  core::Policy policy_ = core::Policy::kSaving;
  std::size_t ageing_ = 0;  // the slot to weigh again next
  std::uint32_t last_statement_ = 0;
  core::Vector<protocol::Ticket> last_drops_ = core::Vector<protocol::Ticket>(32768);  // by the key's hash
  protocol::Ticket last_flush_ = 0;
};

}  // namespace cachematic::invalidator
