#include "redis/courier.hpp"

#include <algorithm>
#include <unordered_set>

namespace cachematic::redis {
namespace {

using namespace std::string_view_literals;

// Past this, orders stay in the backlog, whose size is bounded.
constexpr std::size_t kMaxUnsentBytes = std::size_t{1} << 20;
constexpr std::string_view kReadersLease = "\0lease:"sv;

// Redis serves nobody else during a script.
constexpr std::size_t kMaxPutsInScript = 64;

// KEYS: the entries and, if it is within reach, the lease. ARGV: the lease's value or else its expiry, and the values.
// A value that a full Redis cannot take must not leave its forerunner behind.
constexpr std::string_view kPutScript = R"(local ours
if KEYS[#ARGV] then ours = redis.call('GET', KEYS[#ARGV]) == ARGV[1]
else local now = redis.call('TIME') ours = now[1] * 1000 + now[2] / 1000 < tonumber(ARGV[1]) end
if not ours then return {err = 'FENCED the lease on the namespace was lost'} end
for n = 2, #ARGV do
  if redis.pcall('SET', KEYS[n - 1], ARGV[n]).err then redis.call('UNLINK', KEYS[n - 1]) end
end)";

}  // namespace

bool Courier::has_work() const {
  return !backlog_.empty() && unanswered_ == 0 && router_.memory() < kMaxUnsentBytes;
}

void Courier::advance() {
  while (has_work()) {
    batch_ = backlog_.take_batch();
    if (router_.sharded()) {
      send_to_shards();
    } else {
      send_in_order();
    }
    if (unanswered_ == 0) conclude();
    router_.transmit();
  }
}

void Courier::send_in_order() {
  for (std::span<const Order> rest = batch_; !rest.empty();) {
    const Order::Kind kind = rest.front().kind;
    std::size_t count = std::ranges::find_if(rest, [&](const Order& at) { return at.kind != kind; }) - rest.begin();
    if (kind == Order::Kind::kPut) count = std::min(count, kMaxPutsInScript);
    const std::span<const Order> run = rest.first(count);
    rest = rest.subspan(count);
    if (kind == Order::Kind::kCheck) continue;
    std::vector<std::string> names;
    for (const Order& order : run) names.push_back(names_.entry(order.key));
    if (kind == Order::Kind::kPut) {
      put_together(run, names);
    } else {
      router_.unlink(std::vector<std::string_view>(names.begin(), names.end()));
    }
  }
}

void Courier::put_together(std::span<const Order> orders, std::span<const std::string> names) {
  const std::string keys = std::to_string(names.size() + 1);
  const std::string lease = names_.lease();
  const std::string holder = lease_.value();
  std::vector<std::string_view> words{"EVAL", kPutScript, keys};
  words.insert(words.end(), names.begin(), names.end());
  words.insert(words.end(), {lease, holder});
  for (const Order& order : orders) words.push_back(order.value);
  router_.send(names.front(), command(words));
}

// Only the last order for each key is sent, so the order of arrival does not matter.
void Courier::send_to_shards() {
  const auto hear = [this](const Reply&) {
    if (--unanswered_ == 0) conclude();
  };
  put_deadline_ = {};
  std::unordered_set<std::string_view> seen;
  for (auto order = batch_.rbegin(); order != batch_.rend(); ++order) {
    if (order->kind == Order::Kind::kCheck || !seen.insert(order->key).second) continue;
    ++unanswered_;
    if (order->kind == Order::Kind::kPut) {
      put_on_shard(*order, hear);
    } else {
      const std::string name = names_.entry(order->key);
      router_.send(name, command({"UNLINK", name}), hear);
    }
  }
}

void Courier::put_on_shard(const Order& order, Handler handler) {
  const std::string name = names_.entry(order.key);
  put_deadline_ = lease_.expiry();
  // The order stays in batch_ until it has been answered.
  const auto compose = [name, &order, until = put_deadline_](const Connection& server) {
    return command({"EVAL", kPutScript, "1", name, server.server_time(until), order.value});
  };
  router_.route(name, compose, std::move(handler), OnError::kFail);
}

void Courier::conclude() {
  std::vector<std::string_view> changed;
  for (const Order& order : batch_) {
    if (order.kind != Order::Kind::kCheck) changed.push_back(order.key);
  }
  if (!changed.empty()) {
    router_.publish(names_.channel(), drop_message(backlog_.next_seq(), changed),
                    [this, ticket = batch_.back().ticket](const Reply&) { backlog_.confirm(ticket); });
  }
  for (const Order& order : batch_) {
    if (order.kind != Order::Kind::kCheck) continue;
    const std::string name = names_.entry(order.key);
    const auto hear = [this, key = order.key](const Reply& reply) {
      if (reply.is_error() && !reply.is_error("WRONGTYPE")) return router_.owner_of(names_.entry(key)).reject(reply);
      if (reply.is_error() || reply.text().empty() || reply.text() == kReadersLease) backlog_.report_missing(key);
    };
    router_.send(name, command({"GETRANGE", name, "0", std::to_string(kReadersLease.size() - 1)}), hear,
                 OnError::kHandle);
  }
  batch_ = std::vector<Order>();
}

}  // namespace cachematic::redis
