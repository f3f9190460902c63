// One unbroken stretch of contact with Redis: connect, claim the namespace, flush, serve.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>

#include "redis/courier.hpp"
#include "redis/heartbeat.hpp"

namespace cachematic::redis {

// A session ends at its first fault and repairs nothing. The next one starts with a flush, so there is one way to
// recover from everything.
class Session {
 public:
  // All that is passed by reference must outlive the session.
  Session(const Poller& poller, const Config& config, const Url& url, const Names& names, Backlog& backlog,
          Standing& standing, unsigned attempt);

  void advance(Clock::time_point polled_at);
  Clock::time_point deadline() const;

  // From now on the aim is to remove the heartbeat, flush if asked, and give up the lease.
  void leave(bool flush);

  const Fault& fault() const { return fault_; }
  bool over() const { return fault_ || phase_ == Phase::kLeft; }
  State state() const;
  std::string_view remark() const;
  bool heartbeat_up() const;
  bool holds_lease() const { return lease_.held(); }
  // Whether it has taken work from the backlog, which is lost if it ends.
  bool took_work() const { return took_work_; }
  // Notes, for the next session, what this one may have left behind.
  void bequeath();
  std::size_t memory() const { return router_->memory(); }

 private:
  // Each phase but kServing ends when Redis has answered all that was sent.
  enum class Phase {
    kConnecting,
    kClaiming,
    kDraining,     // No command of the past may land after the flush has begun.
    kSilencing,    // Key N is being removed.
    kWithdrawing,  // So are the heartbeats of the slots; then it waits until no other owner is in the way.
    kScanning,
    kVerifying,
    kAnnouncing,
    kServing,
    kReleasing,
    kLeft,
  };

  bool step(Clock::time_point now);
  void compare_servers(Clock::time_point now);
  Clock::time_point flush_not_before() const { return std::max(standing_.not_before, standing_.echoes_until); }
  void claim(Clock::time_point now);
  bool begin_flush(Clock::time_point now);
  void begin_pass();
  void scan(Connection& server, std::string_view cursor);
  void keep_lease(Clock::time_point now);
  void release();
  bool serving() const { return phase_ == Phase::kServing && !backlog_.flush_due(); }

  const Config& config_;
  const Names& names_;
  Backlog& backlog_;
  Standing& standing_;
  Fault fault_;
  Transport transport_;
  std::unique_ptr<Router> router_;
  Lease lease_;
  Heartbeat heartbeat_;
  Courier courier_;
  Phase phase_ = Phase::kConnecting;
  bool leaving_ = false, flush_on_leaving_ = false;
  bool claimed_ = false, took_work_ = false;
  int passes_left_ = 0;
  Ticket flush_ticket_ = 0;
  Clock::time_point patrolled_at_ = Clock::now();
};

}  // namespace cachematic::redis
