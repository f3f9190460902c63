// One primary, whose address the Sentinels know.
#pragma once

#include "redis/router.hpp"
#include "redis/scout.hpp"

namespace cachematic::redis {

// The Sentinels are asked again and again, because a deposed primary accepts writes until they reach it.
class SentinelRouter final : public Router {
 public:
  SentinelRouter(const Url& url, const Transport& transport, Fault& fault, unsigned attempt);

  void patrol() override;
  void advance(Clock::time_point polled_at) override;
  void transmit() override;
  Clock::time_point deadline() const override;

 private:
  std::string hear(const Reply& reply, const Endpoint& source);

  Scout scout_;
};

}  // namespace cachematic::redis
