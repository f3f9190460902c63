// Puts one question to the hosts of a URL in turn, until one of them gives a useful answer.
#pragma once

#include <optional>

#include "redis/connection.hpp"

namespace cachematic::redis {

// A scout's failures are its own: no entry depends on the hosts that it talks to.
class Scout {
 public:
  // Returns why the answer is of no use, or nothing.
  using Judge = std::function<std::string(const Reply&, const Endpoint& source)>;

  Scout(const Url& url, const Transport& transport, unsigned first, std::string question, Judge judge);

  // Starts a round, unless one is under way.
  void ask();

  // Non-empty if the last round went through all hosts in vain. It does not depend on where the round began.
  const std::string& failure() const { return failure_; }

  void advance(Clock::time_point polled_at);
  void transmit();
  Clock::time_point deadline() const;

 private:
  const Url& url_;
  const Transport& transport_;
  std::string question_;
  Judge judge_;
  std::size_t host_;
  std::size_t tries_left_ = 0;
  bool asked_ = false;
  Fault fault_;
  std::optional<Connection> connection_;
  std::string first_hosts_failure_, failure_;
};

}  // namespace cachematic::redis
