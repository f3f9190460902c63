// The invalidator's side of Redis: drops, puts, flushes, the channel, the heartbeat and fencing.
#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "redis/config.hpp"

namespace cachematic::redis {

// Nothing blocks but farewell(), and nothing is sent but by pump(). Trouble with Redis is never thrown: it shows in
// state() and problem(), and the outbox tries again by itself. Keys are UTF-8, without the namespace.
class Outbox {
 public:
  explicit Outbox(Config config);
  ~Outbox();
  Outbox(const Outbox&) = delete;
  Outbox& operator=(const Outbox&) = delete;

  // A new max_staleness applies at once. After any other change it tries to remove the old heartbeat, and goes on
  // as after a reconnect.
  void reconfigure(Config config);

  // Tickets rise by one from 1. Orders for one key take effect in their order, and after any earlier flush.
  Ticket drop(std::string_view key);
  Ticket put(std::string_view key, std::string_view value);  // If Redis is full, the key is dropped instead.
  Ticket flush();
  Ticket issued() const;
  // All up to this ticket is done in Redis and announced, or covered by a finished flush.
  Ticket confirmed() const;

  // Every commit that was visible before `as_of` has had its drops issued. Once they are confirmed, the heartbeat is
  // renewed to expire at `as_of` + max_staleness. Calls may come at any rate.
  void caught_up(Clock::time_point as_of);
  bool heartbeat_up() const;

  // This database has committed a change to a user's table. It matters in kFenced: a deposed primary that is still
  // written to has readers, and stops its successor's heartbeat for their sake.
  void saw_commit();

  // Asks whether the key still holds a value that is no lease. Ignored outside kReady.
  void check(std::string_view key);
  std::vector<std::string> take_missing();

  // Does all that can be done without waiting. Call it when fd() is readable, and by next_deadline().
  void pump();
  int fd() const;
  Clock::time_point next_deadline() const;

  State state() const;
  // The same text while a cause lasts, without any password. In kReady it is empty or a warning.
  const std::string& problem() const;
  // Rises when something may have been lost. The caller then forgets its entries.
  std::uint64_t generation() const;
  std::size_t memory() const;

  // The last call: removes the heartbeat, flushes if asked, and gives up the lease, connecting first if need be.
  // It leaves a namespace alone that another owner holds.
  void farewell(bool flush, std::chrono::milliseconds limit);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace cachematic::redis
