// The live entries with their reads, and the one way out for them: to Redis.
#pragma once

#include "core/graph.hpp"
#include "core/pool.hpp"
#include "redis/outbox.hpp"
// The server's headers go last.
#include "invalidator/templates.hpp"
#include "pg/shared.hpp"

namespace cachematic::invalidator {

enum class Cause : std::uint8_t { kChange, kRecheck, kDdl, kInvalidated, kInner, kTtl, kEvicted, kRefused, kFlush };

struct Why {
  Cause cause;
  Oid table = InvalidOid;
  Operation operation = Operation::kNone;
  std::uint64_t xid = 0;
  TimestampTz committed = 0;
  const Read* read = nullptr;  // of the entry itself
};

// A statement of one entry that can be run again. It lives as long as it has reads.
struct Statement {
  core::Entry* entry;
  core::Pool::Text context, text;
  core::String parameters;
  std::uint64_t result;
  protocol::Instant duration;
  std::uint32_t shape;
  std::uint32_t reads = 0;
  std::uint64_t doubt = 0;  // the open one
};

// Whatever removes a read needs an Evaluator's session.
class Store {
 public:
  Store(redis::Outbox& outbox, Evaluator& evaluator, pg::Counters& counters);
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;

  core::Graph& graph() { return contents_->graph; }
  Templates& templates() { return contents_->templates; }
  core::Pool& pool() { return contents_->pool; }

  std::uint32_t add_statement(Statement statement);
  Statement* statement(std::uint32_t number);
  void attach(core::Entry& entry, OwnedRead read, std::uint32_t statement);
  // Removes the reads of a statement, but keeps it for new ones; and frees it if it got none.
  void detach(std::uint32_t statement);
  void collect(std::uint32_t statement);

  // Entries stay valid until sweep(), which drops them and their outer entries.
  void doom(core::Entry& entry, const Why& why);
  void doom_relying_on(std::span<const protocol::Token> tokens, const Why& why);
  void sweep();
  // The key goes from Redis whether or not it is live.
  void drop(std::string_view key, const Why& why);
  void flush();

  // It may also say yes for a key that shares a hash with one that was.
  bool dropped_after(std::string_view key, protocol::Ticket ticket) const;

 private:
  struct Contents {
    core::Pool pool;
    core::Graph graph;
    Templates templates;
    core::Map<std::uint32_t, Statement> statements;
  };

  void free_read(Read* read);
  void send_drop(std::string_view key);

  redis::Outbox& outbox_;
  Evaluator& evaluator_;
  pg::Counters& counters_;
  std::unique_ptr<Contents> contents_ = std::make_unique<Contents>();
  core::Vector<Why> reasons_;  // of the doomed
  std::uint32_t last_statement_ = 0;
  core::Vector<protocol::Ticket> last_drops_ = core::Vector<protocol::Ticket>(32768);  // by the key's hash
  protocol::Ticket last_flush_ = 0;
};

}  // namespace cachematic::invalidator
