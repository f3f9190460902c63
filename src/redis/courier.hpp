// Takes drops, puts and checks from the backlog to Redis, and announces them.
#pragma once

#include "redis/backlog.hpp"
#include "redis/lease.hpp"

namespace cachematic::redis {

// A key is announced only after it has changed, or a subscriber could fetch the old value again. One server sees to
// that by running a pipeline in order. In a cluster the announcement waits for the answers; so does the next batch,
// since a redirected command could be overtaken.
class Courier {
 public:
  Courier(const Names& names, Router& router, const Lease& lease, Backlog& backlog)
      : names_(names), router_(router), lease_(lease), backlog_(backlog) {}

  bool has_work() const;
  void advance();

  // Until when a put that has not been answered could still take effect without the lease's say.
  Clock::time_point puts_may_land_until() const { return unanswered_ > 0 ? put_deadline_ : Clock::time_point(); }

 private:
  void send_in_order();
  void send_to_shards();
  void put_together(std::span<const Order> orders, std::span<const std::string> names);
  void put_on_shard(const Order& order, Handler handler);
  void conclude();

  const Names& names_;
  Router& router_;
  const Lease& lease_;
  Backlog& backlog_;
  std::vector<Order> batch_;
  std::size_t unanswered_ = 0;
  Clock::time_point put_deadline_{};
};

}  // namespace cachematic::redis
