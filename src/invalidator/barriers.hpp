// A barrier is a moment, such that every commit visible by then has been matched. Once the doubts and drops that those
// led to are through, the heartbeat may claim that moment, and a sync() from before it may return.
#pragma once

#include "invalidator/doubts.hpp"
#include "maintain/maintainer.hpp"

namespace cachematic::invalidator {

class Barriers {
 public:
  Barriers(pg::Database& database, pg::Channel& channel, redis::Outbox& outbox, Doubts& doubts,
           maintain::Maintainer& maintainer)
      : database_(database), channel_(channel), outbox_(outbox), doubts_(doubts), maintainer_(maintainer) {}

  // When the heartbeat next needs one.
  protocol::Instant next_heartbeat() const;
  void add(protocol::Instant moment, std::uint64_t last_commit, core::Vector<protocol::Envelope> syncs);
  bool has_syncs() const {
    return std::ranges::any_of(pending_, [](const Barrier& barrier) { return !barrier.syncs.empty(); });
  }

  // Call these before and after the outbox is pumped.
  void pass_doubts();
  void pass_redis();

 private:
  struct Barrier {
    protocol::Instant moment;
    std::uint64_t last_commit, last_doubt;
    std::optional<protocol::Ticket> last_drop;  // known once the doubts are closed and the maintained values written
    core::Vector<protocol::Envelope> syncs;
  };

  pg::Database& database_;
  pg::Channel& channel_;
  redis::Outbox& outbox_;
  Doubts& doubts_;
  maintain::Maintainer& maintainer_;
  core::Deque<Barrier> pending_;
  protocol::Instant latest_ = 0;
};

}  // namespace cachematic::invalidator
