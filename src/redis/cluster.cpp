#include "redis/cluster.hpp"

#include <algorithm>

#include "redis/text.hpp"

namespace cachematic::redis {
namespace {

constexpr const char* kChanged = "the primaries of the Redis Cluster have changed";
constexpr std::chrono::milliseconds kRetryPause{10};
constexpr int kPromptDetours = 2;  // MOVED, then ASK. More means that the nodes disagree for the moment.

struct Node {
  std::string id;
  Endpoint endpoint;
  std::string host_name;
  std::vector<std::pair<std::size_t, std::size_t>> slots;
};

// Redis writes an IPv6 address without brackets, and leaves out a host that is the speaker's own.
Endpoint parse_address(std::string_view text, const Endpoint& speaker) {
  const std::size_t colon = std::min(text.rfind(':'), text.size());
  const auto port = static_cast<std::uint16_t>(leading_number(text.substr(std::min(colon + 1, text.size()))));
  return {colon == 0 ? speaker.host : std::string(text.substr(0, colon)), port};
}

// A line of CLUSTER NODES is "id ip:port@bus[,name] flags primary ping pong epoch link slots...". Unlike CLUSTER
// SLOTS, it shows a primary that is importing its first slot, and so holds keys already.
std::vector<Node> parse_primaries(std::string_view text, const Endpoint& speaker) {
  std::vector<Node> nodes;
  while (!text.empty()) {
    std::string_view line = cut(text, '\n');
    Node node;
    node.id = cut(line, ' ');
    std::string_view address = cut(line, ' ');
    node.endpoint = parse_address(cut(address, '@'), speaker);
    cut(address, ',');
    node.host_name = cut(address, ',');
    const std::string flags = "," + std::string(cut(line, ' ')) + ",";
    const auto flagged = [&flags](const char* flag) { return flags.find(flag) != std::string::npos; };
    for (int skipped = 0; skipped < 5; ++skipped) cut(line, ' ');
    while (!line.empty()) {
      std::string_view range = cut(line, ' ');
      if (range.starts_with('[')) continue;
      const std::size_t first = leading_number(cut(range, '-'));
      node.slots.emplace_back(first, std::min(range.empty() ? first : leading_number(range), kSlots - 1));
    }
    const bool gone = node.slots.empty() && (flagged(",fail,") || flagged(",handshake,"));
    if (flagged(",master,") && !gone && node.endpoint.port != 0) nodes.push_back(std::move(node));
  }
  std::ranges::sort(nodes, {}, &Node::id);
  return nodes;
}

}  // namespace

ClusterRouter::ClusterRouter(const Url& url, const Transport& transport, Fault& fault, unsigned attempt)
    : Router(url, transport, fault) {
  scout_.emplace(url, transport, attempt, command({"CLUSTER", "NODES"}),
                 [this](const Reply& reply, const Endpoint& source) { return adopt(reply, source); });
}

std::string ClusterRouter::adopt(const Reply& reply, const Endpoint& source) {
  const std::vector<Node> nodes = parse_primaries(reply.text(), source);
  if (std::ranges::all_of(nodes, [](const Node& node) { return node.slots.empty(); })) {
    return "Redis at " + source.text() + ": its cluster has no slots assigned";
  }
  for (const Node& node : nodes) {
    add_primary(node.endpoint, node.host_name);
    ids_.push_back(node.id);
    Connection* added = primaries().back().get();
    owners_.resize(kSlots, added);  // Any node will do to say that a slot is not served.
    for (const auto& [first, last] : node.slots) {
      for (std::size_t slot = first; slot <= last; ++slot) owners_[slot] = added;
    }
  }
  return "";
}

void ClusterRouter::compare(Connection& witness) {
  witness.send(command({"CLUSTER", "NODES"}), [this, &witness](const Reply& reply) {
    const std::vector<Node> nodes = parse_primaries(reply.text(), witness.peer().endpoint);
    if (!std::ranges::equal(nodes, ids_, {}, &Node::id)) fault_.raise(kChanged);
  });
}

void ClusterRouter::patrol() {
  Router::patrol();
  compare(*primaries()[patrols_++ % primaries().size()]);
}

void ClusterRouter::verify() {
  for (const auto& primary : primaries()) compare(*primary);
}

void ClusterRouter::route(std::string_view key, Composer composer, Handler handler, OnError on_error) {
  const std::uint16_t slot = slot_of(key);
  dispatch(std::make_shared<Request>(Request{std::move(composer), std::move(handler), on_error, slot}), *owners_[slot]);
}

void ClusterRouter::dispatch(const RequestPtr& request, Connection& node) {
  node.send(
      request->composer(node), [this, request, &node](const Reply& reply) { answer(request, node, reply); },
      OnError::kHandle);
}

void ClusterRouter::answer(const RequestPtr& request, Connection& node, const Reply& reply) {
  const bool moved = reply.is_error("MOVED");
  const bool ask = reply.is_error("ASK");
  if (!moved && !ask && !reply.is_error("TRYAGAIN")) {
    if (reply.is_error() && request->on_error == OnError::kFail) return node.reject(reply);
    if (request->handler) request->handler(reply);
    return;
  }
  if (request->detours++ == 0) request->give_up_at = Clock::now() + transport_.patience;
  if (request->detours > kPromptDetours && Clock::now() > request->give_up_at) {
    return fault_.raise("the Redis Cluster does not finish moving slot " + std::to_string(request->slot) +
                        ", or its nodes disagree on it; see redis-cli --cluster check");
  }
  if (moved || ask) {
    Connection* target = find(reply.text().substr(reply.text().rfind(' ') + 1), node);
    if (target == nullptr) return fault_.raise(kChanged);
    if (ask) {
      target->send(command({"ASKING"}));
      return dispatch(request, *target);
    }
    owners_[request->slot] = target;
    if (request->detours <= kPromptDetours) return dispatch(request, *target);
  }
  request->retry_at = Clock::now() + kRetryPause;
  postponed_.push_back(request);
}

Connection* ClusterRouter::find(std::string_view address, const Connection& source) const {
  const Endpoint wanted = parse_address(address, source.peer().endpoint);
  for (const auto& primary : primaries()) {
    const Peer& peer = primary->peer();
    const bool same_host = peer.endpoint.host == wanted.host || peer.certified_name == wanted.host;
    if (same_host && peer.endpoint.port == wanted.port) return primary.get();
  }
  return nullptr;
}

void ClusterRouter::advance(Clock::time_point polled_at) {
  if (scout_) {
    scout_->advance(polled_at);
    if (!primaries().empty()) {
      scout_.reset();
    } else if (!scout_->failure().empty()) {
      fault_.raise(scout_->failure());
    }
  }
  Router::advance(polled_at);
  for (; !postponed_.empty() && postponed_.front()->retry_at <= polled_at; postponed_.pop_front()) {
    dispatch(postponed_.front(), *owners_[postponed_.front()->slot]);
  }
}

void ClusterRouter::transmit() {
  Router::transmit();
  if (scout_) scout_->transmit();
}

Clock::time_point ClusterRouter::deadline() const {
  if (scout_) return scout_->deadline();
  return postponed_.empty() ? Router::deadline() : std::min(Router::deadline(), postponed_.front()->retry_at);
}

}  // namespace cachematic::redis
