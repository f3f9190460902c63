// Fencing: the lease that makes one invalidator the owner of a namespace. A reader's lease on an entry is unrelated.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "redis/names.hpp"
#include "redis/router.hpp"

namespace cachematic::redis {

// How long a lease lasts without renewal.
Clock::duration lease_term(std::chrono::milliseconds max_staleness);

// What must be remembered from one session to the next.
struct Standing {
  Clock::time_point not_before{};  // The end of a deposed owner's term.
  std::optional<Owner> successor;  // A promoted copy of this server. It is never challenged again.
  bool committed = false;          // This server has committed a write since that was last looked at.

  std::vector<std::string> servers;     // The addresses of the primaries that were last in use,
  Clock::time_point heartbeat_until{};  // and the latest expiry of a heartbeat that they were sent.
  Clock::time_point echoes_until{};     // Until then a put or heartbeat of an earlier session may have an effect.
};

// The lease's value is different after each renewal, and each step names the value that it expects. So a late
// command of an earlier connection does nothing, and a Redis that has gone back in time is found out.
class Lease {
 public:
  Lease(const Config& config, const Names& names, Router& router, Standing& standing, Fault& fault);

  bool held() const { return held_; }
  bool busy() const { return busy_; }
  Clock::time_point expiry() const { return expiry_; }
  // When claim() or renew() should next be called.
  Clock::time_point due() const { return busy_ ? Clock::time_point::max() : due_; }
  // What Redis will hold once it has run all that was sent.
  const std::string& value() const { return value_; }

  // Why this server must not serve, whether it holds the lease or not; and what is amiss but no obstacle.
  const std::string& obstacle() const { return obstacle_; }
  const std::string& warning() const { return warning_; }

  // Takes the lease if the rules allow it, and removes the heartbeat. Unless `meek`, it will depose an old primary,
  // and make itself known to an owner that it cannot depose.
  void claim(bool meek);

  // These raise the fault if the lease is gone.
  void renew();
  void renew_without_heartbeat();
  void renew_with_heartbeat(Clock::time_point until, std::function<void()> on_success);

  // Gives up the lease and takes back this server's marks.
  void release();

 private:
  using HeartbeatWord = std::function<std::string(const Connection&)>;

  void swap(const std::string& expected, HeartbeatWord heartbeat, Handler on_refusal, Handler on_success);
  void extend(HeartbeatWord heartbeat, std::function<void()> on_success);
  void take_from(const std::string& holder, bool meek, bool wait);
  void consider(const std::string& holder, bool meek);
  void defer_to_successor();
  void leave_mark(bool as_rival);

  const Config& config_;
  const Names& names_;
  Router& router_;
  Standing& standing_;
  Fault& fault_;
  std::string identity_, value_;
  std::uint64_t serial_;
  bool held_ = false, busy_ = false;
  Clock::time_point expiry_{}, due_{};
  std::string obstacle_, warning_;
};

constexpr const char* kFullWarning = "Redis is out of memory (OOM): drops go on, but it stores no new entry";

}  // namespace cachematic::redis
