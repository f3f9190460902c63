#include "redis/heartbeat.hpp"

#include <algorithm>

namespace cachematic::redis {
namespace {

constexpr int kMostRenewalsPerBound = 10;
constexpr int kMostSweepsPerBound = 3;
constexpr std::size_t kSweepWindow = 1024;  // A drop never queues behind more heartbeats than this.

}  // namespace

bool Heartbeat::up(Clock::time_point now) const {
  return now < confirmed_.until && (names_.slot_heartbeats() == 0 || now < swept_until_);
}

Clock::time_point Heartbeat::deadline() const {
  const auto as_of = backlog_.settled();
  const bool same_bound = sent_.bound() == config_.max_staleness;
  if (!as_of || lease_.busy() || (*as_of == sent_.as_of && same_bound)) return Clock::time_point::max();
  if (!same_bound) return sent_at_;
  const Clock::duration pause = Clock::duration(config_.max_staleness) / kMostRenewalsPerBound;
  return std::min(sent_at_ + pause, sent_.until - 2 * pause);
}

void Heartbeat::advance(Clock::time_point now) {
  if (now >= deadline()) {
    const Clock::time_point as_of = backlog_.settled().value_or(Clock::time_point());
    sent_ = {as_of, as_of + config_.max_staleness};
    sent_at_ = now;
    latest_expiry_ = std::max(latest_expiry_, sent_.until);
    lease_.renew_with_heartbeat(sent_.until, [this] {
      confirmed_ = sent_;
      if (Clock::now() >= confirmed_.until) return;
      router_.publish(names_.channel(), heartbeat_message(backlog_.next_seq()));
    });
  }
  if (names_.slot_heartbeats() > 0 && unanswered_ == 0) sweep();
}

// The slots only repeat what key N, set under the lease, has said.
void Heartbeat::sweep() {
  if (unsent_ == 0) {
    const bool aged = (confirmed_.as_of - sweeping_.as_of) * kMostSweepsPerBound > confirmed_.bound();
    if (!aged && confirmed_.bound() == sweeping_.bound()) return;
    sweeping_ = confirmed_;
    unsent_ = names_.slot_heartbeats();
    sweep_refused_ = false;
  }
  for (; unsent_ > 0 && unanswered_ < kSweepWindow; ++unanswered_) {
    const std::string key = names_.slot_heartbeat(--unsent_);
    const auto compose = [key, until = sweeping_.until](const Connection& server) {
      return command({"SET", key, "1", "PXAT", server.server_time(until)});
    };
    router_.route(
        key, compose, [this, index = unsent_](const Reply& reply) { hear(index, reply); }, OnError::kHandle);
  }
}

void Heartbeat::hear(std::size_t index, const Reply& reply) {
  if (reply.is_error("OOM")) {
    sweep_refused_ = true;
  } else if (reply.is_error()) {
    return router_.owner_of(names_.slot_heartbeat(index)).reject(reply);
  }
  if (--unanswered_ > 0 || unsent_ > 0) return;
  full_ = sweep_refused_;
  if (!sweep_refused_) swept_until_ = sweeping_.until;
}

void Heartbeat::withdraw() {
  sent_ = confirmed_ = sweeping_ = {};
  swept_until_ = {};
  unsent_ = 0;
  for (std::size_t index = 0; index < names_.slot_heartbeats(); ++index) {
    const std::string key = names_.slot_heartbeat(index);
    router_.send(key, command({"UNLINK", key}));
  }
}

}  // namespace cachematic::redis
