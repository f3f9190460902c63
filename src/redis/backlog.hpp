// What is owed to Redis. It outlives connections, and does no I/O.
#pragma once

#include <deque>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "redis/config.hpp"

namespace cachematic::redis {

struct Order {
  enum class Kind { kDrop, kPut, kCheck };

  Kind kind;
  Ticket ticket;  // For a check, the last ticket before it.
  std::string key, value;

  std::size_t bytes() const { return sizeof(Order) + key.size() + value.size(); }
};

// Invariant: each ticket is confirmed, on its way, among the orders, or covered by the flush that is due.
class Backlog {
 public:
  static constexpr std::size_t kMaxBytes = std::size_t{16} << 20;

  Ticket add(Order::Kind kind, std::string_view key, std::string_view value = "");
  Ticket flush();

  // Something may have been lost: replaces all orders by a flush, and starts a new generation.
  void lose();

  bool flush_due() const { return flush_due_; }
  // Returns the ticket to confirm when this flush is done.
  Ticket begin_flush();

  bool empty() const { return orders_.empty(); }
  // The oldest orders, as many as suit one message.
  std::vector<Order> take_batch();
  void confirm(Ticket ticket);

  void caught_up(Clock::time_point as_of);
  // The latest time given to caught_up() whose tickets are all confirmed.
  std::optional<Clock::time_point> settled() const { return settled_; }

  void report_missing(std::string key) { missing_.push_back(std::move(key)); }
  std::vector<std::string> take_missing() { return std::exchange(missing_, {}); }

  std::uint64_t next_seq() { return ++seq_; }
  Ticket issued() const { return issued_; }
  Ticket confirmed() const { return confirmed_; }
  std::uint64_t generation() const { return generation_; }
  std::size_t memory() const { return bytes_; }

 private:
  struct Mark {
    Ticket ticket;
    Clock::time_point as_of;
  };

  void cover_all();

  std::deque<Order> orders_;
  std::size_t bytes_ = 0;
  Ticket issued_ = 0, confirmed_ = 0, covered_ = 0;
  bool flush_due_ = true;
  std::uint64_t generation_ = 0, seq_ = 0;
  std::deque<Mark> marks_;
  std::optional<Clock::time_point> settled_;
  std::vector<std::string> missing_;
};

}  // namespace cachematic::redis
