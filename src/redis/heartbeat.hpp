// Keeps up key N and, in a cluster, the heartbeat of each slot.
#pragma once

#include "redis/backlog.hpp"
#include "redis/lease.hpp"

namespace cachematic::redis {

// A heartbeat is sent only for a time whose drops Redis has confirmed, and with its expiry as a time on Redis's
// clock, so that a command that is delayed cannot stretch it.
class Heartbeat {
 public:
  Heartbeat(const Config& config, const Names& names, Router& router, Lease& lease, Backlog& backlog)
      : config_(config), names_(names), router_(router), lease_(lease), backlog_(backlog) {}

  bool up(Clock::time_point now) const;
  Clock::time_point latest_expiry() const { return latest_expiry_; }
  bool redis_is_full() const { return full_; }

  // Sends the renewals that are due.
  void advance(Clock::time_point now);
  Clock::time_point deadline() const;

  // Removes the heartbeats of the slots, and starts afresh. No renewal may be on its way.
  void withdraw();

 private:
  // A promise that all is well as of one time, good until another.
  struct Beat {
    Clock::time_point as_of{}, until{};
    Clock::duration bound() const { return until - as_of; }
  };

  void sweep();
  void hear(std::size_t index, const Reply& reply);

  const Config& config_;
  const Names& names_;
  Router& router_;
  Lease& lease_;
  Backlog& backlog_;
  Beat sent_, confirmed_;  // Of key N.
  Clock::time_point sent_at_{}, latest_expiry_{};
  Beat sweeping_;                    // Of the latest pass over the slots.
  Clock::time_point swept_until_{};  // Of the latest that reached them all.
  std::size_t unsent_ = 0, unanswered_ = 0;
  bool sweep_refused_ = false, full_ = false;
};

}  // namespace cachematic::redis
