#include "invalidator/barriers.hpp"

#include "pg/settings.hpp"

namespace cachematic::invalidator {

using protocol::Instant;

Instant Barriers::next_heartbeat() const {
  const Instant usual = std::min(pg::settings.max_staleness_ms * protocol::kMillisecond / 4, protocol::kSecond);
  const bool overdue = outbox_.state() == redis::State::kReady && !outbox_.heartbeat_up();
  return latest_ + (overdue ? std::min(usual, 20 * protocol::kMillisecond) : usual);
}

void Barriers::add(Instant moment, std::uint64_t last_commit, core::Vector<protocol::Envelope> syncs) {
  latest_ = moment;
  pending_.push_back({moment, last_commit, doubts_.raised(), std::nullopt, std::move(syncs)});
}

void Barriers::pass_doubts() {
  for (Barrier& barrier : pending_) {
    if (barrier.last_drop) continue;
    if (!doubts_.closed_through(barrier.last_doubt) || !maintainer_.release(barrier.last_commit)) break;
    barrier.last_drop = outbox_.issued();
    outbox_.caught_up(redis::Clock::time_point(std::chrono::nanoseconds(barrier.moment)));
  }
}

void Barriers::pass_redis() {
  const bool up = outbox_.state() == redis::State::kReady && outbox_.heartbeat_up();
  for (; up && !pending_.empty(); pending_.pop_front()) {
    const Barrier& barrier = pending_.front();
    if (!barrier.last_drop || *barrier.last_drop > outbox_.confirmed()) break;
    database_.caught_up = std::max<Instant>(database_.caught_up, barrier.moment);
    for (const protocol::Envelope& sync : barrier.syncs) channel_.mailbox(sync.sender).deliver(sync, {});
  }
  // While Redis is away, those that nobody waits for any more must not pile up.
  if (up) return;
  std::erase_if(pending_, [&](const Barrier& barrier) {
    return barrier.last_drop && std::ranges::none_of(barrier.syncs, [&](const protocol::Envelope& sync) {
             return channel_.mailbox(sync.sender).expects(sync.request);
           });
  });
}

}  // namespace cachematic::invalidator
