#include "redis/lease.hpp"

#include <signal.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

#include "redis/text.hpp"

namespace cachematic::redis {
namespace {

using namespace std::chrono_literals;

constexpr auto kClaimPause = 250ms;
constexpr int kRenewalsPerTerm = 4;

// KEYS: lease, rival, elder, heartbeat. ARGV: expected value, new value, term, heartbeat, identity.
// A full Redis lets a script go on writing once it has begun with a removal.
constexpr std::string_view kSwapScript = R"(local holder = redis.call('GET', KEYS[1]) or ''
if holder ~= ARGV[1] then return {'refused', holder} end
local left = redis.call('PTTL', KEYS[1])
local full = redis.pcall('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]).err
if full then
  if not full:find('OOM') then return {err = full} end
  redis.call('UNLINK', KEYS[1])
  redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
end
local rival = redis.call('GET', KEYS[2])
if rival == ARGV[5] then redis.call('UNLINK', KEYS[2]) rival = false end
if rival or ARGV[4] == 'remove' then redis.call('UNLINK', KEYS[4])
elseif ARGV[4] ~= 'keep' then redis.call('SET', KEYS[4], '1', 'PXAT', ARGV[4]) end
return {'held', left, rival, redis.call('GET', KEYS[3]), full and 1 or 0})";

// KEYS: mark and, for a rival, heartbeat. ARGV: identity, term.
constexpr std::string_view kMarkScript = R"(if KEYS[2] then redis.call('UNLINK', KEYS[2]) end
if (redis.call('GET', KEYS[1]) or ARGV[1]) == ARGV[1] then
  redis.call('UNLINK', KEYS[1])
  redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
end)";

// Removes each key that holds the matching argument.
constexpr std::string_view kReleaseScript = R"(for i, key in ipairs(KEYS) do
  if redis.call('GET', key) == ARGV[i] then redis.call('UNLINK', key) end
end)";

// An identity is "1 system timeline database instance", where 1 is the format. A lease is "pid serial identity".
std::string identity_of(const Owner& owner) {
  return "1 " + std::to_string(owner.system_id) + " " + std::to_string(owner.timeline) + " " +
         std::to_string(owner.database) + " " + owner.instance;
}

Owner parse_identity(std::string_view text) {
  Owner owner;
  if (cut(text, ' ') != "1") return owner;
  owner.system_id = leading_number(cut(text, ' '));
  owner.timeline = static_cast<std::uint32_t>(leading_number(cut(text, ' ')));
  owner.database = static_cast<std::uint32_t>(leading_number(cut(text, ' ')));
  owner.instance = text;
  return owner;
}

std::string describe(const Owner& owner) {
  return "\"" + printable(owner.instance) + "\" (system " + std::to_string(owner.system_id) + ", timeline " +
         std::to_string(owner.timeline) + ", database " + std::to_string(owner.database) + ")";
}

std::string shared_with(const Owner& other) {
  return "the namespace is also used by " + describe(other) + ", so neither is served; give each its own";
}

std::string milliseconds_text(Clock::duration duration) {
  return std::to_string(std::chrono::ceil<std::chrono::milliseconds>(duration).count());
}

}  // namespace

Clock::duration lease_term(std::chrono::milliseconds max_staleness) {
  return std::clamp<Clock::duration>(2 * max_staleness, 6s, 10s);
}

Lease::Lease(const Config& config, const Names& names, Router& router, Standing& standing, Fault& fault)
    : config_(config),
      names_(names),
      router_(router),
      standing_(standing),
      fault_(fault),
      identity_(identity_of(config.owner)),
      serial_(static_cast<std::uint64_t>(Clock::now().time_since_epoch().count())) {}

void Lease::swap(const std::string& expected, HeartbeatWord heartbeat, Handler on_refusal, Handler on_success) {
  const Clock::duration term = lease_term(config_.max_staleness);
  std::string next = std::to_string(getpid()) + " " + std::to_string(++serial_) + " " + identity_;
  auto compose = [this, expected, next, term, heartbeat = std::move(heartbeat)](const Connection& server) {
    return command({"EVAL", kSwapScript, "4", names_.lease(), names_.rival(), names_.elder(), names_.heartbeat(),
                    expected, next, milliseconds_text(term), heartbeat(server), identity_});
  };
  auto hear = [this, term, sent_at = Clock::now(), on_refusal = std::move(on_refusal),
               on_success = std::move(on_success)](const Reply& reply) {
    busy_ = false;
    held_ = reply[0].text() == "held";
    const bool contested = !held_ || !reply[2].text().empty();
    due_ = contested ? Clock::now() + kClaimPause : sent_at + term / kRenewalsPerTerm;
    if (!held_) return on_refusal(reply);
    expiry_ = sent_at + term;
    obstacle_ = reply[2].text().empty() ? "" : shared_with(parse_identity(reply[2].text()));
    warning_ = reply[4].integer() != 0 ? kFullWarning : "";
    if (warning_.empty() && !reply[3].text().empty()) {
      warning_ = "an older primary, " + describe(parse_identity(reply[3].text())) + ", still runs with this namespace";
    }
    on_success(reply);
  };
  value_ = std::move(next);
  busy_ = true;
  router_.route(names_.lease(), std::move(compose), std::move(hear), OnError::kFail);
}

void Lease::claim(bool meek) {
  if (!standing_.successor) return take_from("", meek, false);
  if (!meek) defer_to_successor();
}

void Lease::take_from(const std::string& holder, bool meek, bool wait) {
  swap(
      holder, [](const Connection&) { return "remove"; },
      [this, meek](const Reply& reply) {
        if (reply[0].text() != "refused") return fault_.raise("Redis gave a senseless answer to a script");
        consider(std::string(reply[1].text()), meek);
      },
      [this, wait](const Reply& reply) {
        const std::chrono::milliseconds left(std::clamp<std::int64_t>(reply[1].integer(), 0, 60'000));
        if (wait) standing_.not_before = std::max(standing_.not_before, Clock::now() + left);
      });
}

void Lease::consider(const std::string& holder, bool meek) {
  std::string_view fields = holder;
  const auto pid = static_cast<pid_t>(leading_number(cut(fields, ' ')));
  cut(fields, ' ');
  const Owner other = parse_identity(fields);
  const Owner& self = config_.owner;

  // A process of the same instance ran on this host, so the kernel can tell whether it is gone.
  const bool dead_neighbour = other.instance == self.instance && pid > 0 && kill(pid, 0) != 0 && errno == ESRCH;
  if (holder.empty() || other == self || dead_neighbour) return take_from(holder, meek, false);
  if (meek) return;

  const bool related = other.system_id == self.system_id && other.database == self.database;
  if (related && other.timeline < self.timeline) return take_from(holder, meek, true);
  if (related && other.timeline > self.timeline) {
    standing_.successor = other;
    standing_.committed = false;
    return defer_to_successor();
  }
  // This server's readers would take the owner's entries for their own, so there must be no heartbeat at all.
  obstacle_ = shared_with(other);
  leave_mark(true);
}

// An old primary that stands idle does no harm. One that commits has users, who must not be served its successor's
// entries; that is also how production looks to a copy that was recovered from its backup.
void Lease::defer_to_successor() {
  obstacle_ = "the namespace was taken over by a promoted server, " + describe(standing_.successor.value_or(Owner())) +
              "; if that was a mistake, give it another namespace and restart this invalidator";
  due_ = Clock::now() + kClaimPause;
  leave_mark(false);
  if (std::exchange(standing_.committed, false)) leave_mark(true);
}

void Lease::leave_mark(bool as_rival) {
  const std::string term = milliseconds_text(lease_term(config_.max_staleness));
  router_.send(names_.lease(),
               as_rival ? command({"EVAL", kMarkScript, "2", names_.rival(), names_.heartbeat(), identity_, term})
                        : command({"EVAL", kMarkScript, "1", names_.elder(), identity_, term}));
}

void Lease::extend(HeartbeatWord heartbeat, std::function<void()> on_success) {
  swap(
      std::string(value_), std::move(heartbeat),
      [this](const Reply&) { fault_.raise("the lease on the namespace was lost: Redis lost data, or it was taken"); },
      [this, on_success = std::move(on_success)](const Reply&) {
        if (on_success && obstacle_.empty()) on_success();
      });
}

void Lease::renew() {
  extend([](const Connection&) { return "keep"; }, nullptr);
}

void Lease::renew_without_heartbeat() {
  extend([](const Connection&) { return "remove"; }, nullptr);
}

void Lease::renew_with_heartbeat(Clock::time_point until, std::function<void()> on_success) {
  extend([until](const Connection& server) { return server.server_time(until); }, std::move(on_success));
}

void Lease::release() {
  held_ = false;
  router_.send(names_.lease(), command({"EVAL", kReleaseScript, "3", names_.lease(), names_.rival(), names_.elder(),
                                        value_, identity_, identity_}));
}

}  // namespace cachematic::redis
