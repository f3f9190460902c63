#include "redis/router.hpp"

#include <algorithm>

#include "redis/cluster.hpp"
#include "redis/sentinel.hpp"

namespace cachematic::redis {
namespace {

class SingleRouter final : public Router {
 public:
  SingleRouter(const Url& url, const Transport& transport, Fault& fault) : Router(url, transport, fault) {
    add_primary(url.endpoints.front());
  }
};

}  // namespace

std::unique_ptr<Router> Router::make(const Url& url, const Transport& transport, Fault& fault, unsigned attempt) {
  if (url.topology == Topology::kCluster) return std::make_unique<ClusterRouter>(url, transport, fault, attempt);
  if (url.topology == Topology::kSentinel) return std::make_unique<SentinelRouter>(url, transport, fault, attempt);
  return std::make_unique<SingleRouter>(url, transport, fault);
}

void Router::add_primary(Endpoint endpoint, std::string certified_name) {
  Peer peer{std::move(endpoint), url_.credentials, url_.database, std::move(certified_name), false};
  primaries_.push_back(std::make_unique<Connection>(transport_, std::move(peer), fault_));
}

bool Router::ready() const {
  return !primaries_.empty() && std::ranges::all_of(primaries_, &Connection::ready);
}

void Router::route(std::string_view key, Composer composer, Handler handler, OnError on_error) {
  owner_of(key).send(composer(owner_of(key)), std::move(handler), on_error);
}

void Router::send(std::string_view key, std::string command, Handler handler, OnError on_error) {
  if (!sharded()) return owner_of(key).send(command, std::move(handler), on_error);
  route(
      key, [command = std::move(command)](const Connection&) { return command; }, std::move(handler), on_error);
}

void Router::publish(std::string_view channel, std::string_view message, Handler handler) {
  owner_of(channel).send(command({"PUBLISH", channel, message}), std::move(handler));
}

void Router::unlink(std::span<const std::string_view> keys) {
  if (sharded()) {
    for (const std::string_view key : keys) send(key, command({"UNLINK", key}));
  } else if (!keys.empty()) {
    std::vector<std::string_view> words{"UNLINK"};
    words.insert(words.end(), keys.begin(), keys.end());
    send(keys.front(), command(words));
  }
}

void Router::patrol() {
  for (const auto& primary : primaries_) primary->read_clock();
}

bool Router::idle() const {
  return std::ranges::all_of(primaries_, &Connection::idle);
}

void Router::advance(Clock::time_point polled_at) {
  for (const auto& primary : primaries_) primary->advance(polled_at);
}

void Router::transmit() {
  for (const auto& primary : primaries_) primary->transmit();
}

Clock::time_point Router::deadline() const {
  Clock::time_point soonest = Clock::time_point::max();
  for (const auto& primary : primaries_) soonest = std::min(soonest, primary->deadline());
  return soonest;
}

std::size_t Router::memory() const {
  std::size_t bytes = 0;
  for (const auto& primary : primaries_) bytes += primary->memory();
  return bytes;
}

}  // namespace cachematic::redis
