#include "redis/sentinel.hpp"

#include <algorithm>

namespace cachematic::redis {

SentinelRouter::SentinelRouter(const Url& url, const Transport& transport, Fault& fault, unsigned attempt)
    : Router(url, transport, fault),
      scout_(url, transport, attempt, command({"SENTINEL", "get-master-addr-by-name", url.service}),
             [this](const Reply& reply, const Endpoint& source) { return hear(reply, source); }) {}

std::string SentinelRouter::hear(const Reply& reply, const Endpoint& source) {
  const Endpoint primary{std::string(reply[0].text()), static_cast<std::uint16_t>(reply[1].integer())};
  if (primary.host.empty() || primary.port == 0) {
    return "Sentinel at " + source.text() + ": it knows no service \"" + url_.service + "\"";
  }
  if (primaries().empty()) {
    add_primary(primary);
  } else if (primary != primaries().front()->peer().endpoint) {
    fault_.raise("Sentinel has promoted another Redis server");
  }
  return "";
}

void SentinelRouter::patrol() {
  Router::patrol();
  scout_.ask();
}

void SentinelRouter::advance(Clock::time_point polled_at) {
  scout_.advance(polled_at);
  // A primary that is in use stays in use while no Sentinel answers: if it is replaced meanwhile, the heartbeat
  // runs out on its successor.
  if (primaries().empty() && !scout_.failure().empty()) fault_.raise(scout_.failure());
  Router::advance(polled_at);
}

void SentinelRouter::transmit() {
  Router::transmit();
  scout_.transmit();
}

Clock::time_point SentinelRouter::deadline() const {
  return std::min(Router::deadline(), scout_.deadline());
}

}  // namespace cachematic::redis
