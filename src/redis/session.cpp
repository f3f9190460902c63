#include "redis/session.hpp"

#include <algorithm>

namespace cachematic::redis {
namespace {

constexpr std::chrono::milliseconds kPatrolPause{500};

TlsContext tls_for(const Url& url, const Tls& settings, Fault& fault) {
  if (!url.tls) return nullptr;
  std::string error;
  TlsContext context = make_tls_context(settings, error);
  if (!context) fault.raise(error);
  return context;
}

}  // namespace

Session::Session(const Poller& poller, const Config& config, const Url& url, const Names& names, Backlog& backlog,
                 Standing& standing, unsigned attempt)
    : config_(config),
      names_(names),
      backlog_(backlog),
      standing_(standing),
      transport_{poller, tls_for(url, config.tls, fault_), lease_term(config.max_staleness) / 2},
      router_(Router::make(url, transport_, fault_, attempt)),
      lease_(config, names, *router_, standing, fault_),
      heartbeat_(config, names, *router_, lease_, backlog),
      courier_(names, *router_, lease_, backlog) {}

void Session::advance(Clock::time_point polled_at) {
  if (over()) return;  // Without its TLS context a session must not connect at all.
  transport_.patience = lease_term(config_.max_staleness) / 2;
  router_->advance(polled_at);
  const Clock::time_point now = Clock::now();
  if (lease_.held() && now >= lease_.expiry()) fault_.raise("the lease on the namespace was not renewed in time");
  if (!leaving_ && phase_ >= Phase::kScanning && !lease_.obstacle().empty()) fault_.raise(lease_.obstacle());
  while (!over() && step(now)) {
  }
  if (over()) return;
  if (serving()) {
    courier_.advance();
    heartbeat_.advance(now);
  }
  keep_lease(now);
  router_->transmit();
}

// Moves on to the next phase if this one is complete, and says whether it did.
bool Session::step(Clock::time_point now) {
  if (phase_ == Phase::kServing ? !backlog_.flush_due() : !router_->ready() || !router_->idle()) return false;
  switch (phase_) {
    case Phase::kConnecting:
      compare_servers(now);
      phase_ = Phase::kClaiming;
      break;
    case Phase::kClaiming:
      claim(now);
      return phase_ != Phase::kClaiming || (leaving_ && router_->idle());
    case Phase::kDraining:
      lease_.renew_without_heartbeat();
      phase_ = Phase::kSilencing;
      break;
    case Phase::kSilencing:
      heartbeat_.withdraw();
      phase_ = Phase::kWithdrawing;
      break;
    case Phase::kWithdrawing:
      return begin_flush(now);
    case Phase::kScanning:
      begin_pass();
      break;
    case Phase::kVerifying:
      router_->publish(names_.channel(), flush_message(backlog_.next_seq()));
      phase_ = Phase::kAnnouncing;
      break;
    case Phase::kAnnouncing:
      backlog_.confirm(flush_ticket_);
      phase_ = Phase::kServing;
      if (leaving_) release();
      break;
    case Phase::kServing:
      phase_ = Phase::kDraining;
      break;
    case Phase::kReleasing:
    case Phase::kLeft:
      phase_ = Phase::kLeft;
      break;
  }
  return true;
}

// A primary that was replaced may still run and have readers. It gets no more drops, so sync() must not be true until
// its heartbeat has run out. The cap keeps a long max_staleness from turning a failover into a long outage.
void Session::compare_servers(Clock::time_point now) {
  std::vector<std::string> servers;
  for (const auto& primary : router_->primaries()) servers.push_back(primary->address());
  std::ranges::sort(servers);
  if (!std::ranges::includes(servers, standing_.servers)) {
    const Clock::time_point silent_at = std::min(standing_.heartbeat_until, now + lease_term(config_.max_staleness));
    standing_.echoes_until = std::max(standing_.echoes_until, silent_at);
  }
  standing_.servers = std::move(servers);
}

void Session::bequeath() {
  standing_.heartbeat_until = std::max(standing_.heartbeat_until, heartbeat_.latest_expiry());
  standing_.echoes_until = std::max(standing_.echoes_until, courier_.puts_may_land_until());
}

void Session::claim(Clock::time_point now) {
  if (lease_.held()) {
    phase_ = Phase::kSilencing;
  } else if (leaving_ && claimed_) {
    release();
  } else if (leaving_ || now >= lease_.due()) {
    claimed_ = true;
    lease_.claim(leaving_);
  }
}

bool Session::begin_flush(Clock::time_point now) {
  if (leaving_ && !flush_on_leaving_) {
    release();
    return true;
  }
  if (!leaving_ && (!lease_.obstacle().empty() || now < flush_not_before())) return false;
  took_work_ = true;
  flush_ticket_ = backlog_.begin_flush();
  // A key that moves to a shard that was scanned already escapes one pass. It stands still during the other.
  passes_left_ = router_->sharded() ? 2 : 1;
  phase_ = Phase::kScanning;
  return true;
}

void Session::begin_pass() {
  if (passes_left_-- > 0) {
    for (const auto& primary : router_->primaries()) scan(*primary, "0");
  } else {
    router_->verify();  // A primary that joined meanwhile may have been given keys.
    phase_ = Phase::kVerifying;
  }
}

void Session::scan(Connection& server, std::string_view cursor) {
  const auto hear = [this, &server](const Reply& reply) {
    if (phase_ != Phase::kScanning) return;
    if (reply[0].text().empty()) return fault_.raise("Redis gave a senseless answer to SCAN");
    std::vector<std::string_view> keys;
    for (std::size_t i = 0; i < reply[1].size(); ++i) {
      if (!names_.survives_flush(reply[1][i].text())) keys.push_back(reply[1][i].text());
    }
    router_->unlink(keys);
    if (reply[0].text() != "0") scan(server, reply[0].text());
  };
  server.send(command({"SCAN", cursor, "MATCH", names_.pattern(), "COUNT", "1000"}), hear);
}

// The patrol goes along with other commands, so that it costs no wake-up of its own.
void Session::keep_lease(Clock::time_point now) {
  if (lease_.held() && now >= lease_.due()) lease_.renew();
  if (phase_ == Phase::kConnecting || leaving_ || router_->idle() || now < patrolled_at_ + kPatrolPause) return;
  if (!lease_.busy() && lease_.held()) return;
  patrolled_at_ = now;
  router_->patrol();
}

void Session::release() {
  lease_.release();
  phase_ = Phase::kReleasing;
}

void Session::leave(bool flush) {
  if (leaving_ && (flush_on_leaving_ || !flush)) return;
  leaving_ = true;
  flush_on_leaving_ = flush;
  claimed_ = false;
  if (phase_ > Phase::kClaiming) phase_ = lease_.held() ? Phase::kDraining : Phase::kClaiming;
}

Clock::time_point Session::deadline() const {
  if (over() || (phase_ == Phase::kServing && backlog_.flush_due())) return Clock::now();
  Clock::time_point soonest = router_->deadline();
  if (lease_.held()) soonest = std::min({soonest, lease_.due(), lease_.expiry()});
  if (serving()) return courier_.has_work() ? Clock::now() : std::min(soonest, heartbeat_.deadline());
  if (!router_->ready() || !router_->idle()) return soonest;
  if (leaving_) return Clock::now();
  if (phase_ == Phase::kClaiming) return std::min(soonest, lease_.due());
  return lease_.obstacle().empty() ? std::min(soonest, flush_not_before()) : soonest;
}

State Session::state() const {
  if (!lease_.obstacle().empty()) return State::kFenced;
  if (leaving_ || !lease_.held()) return State::kConnecting;
  const Clock::time_point now = Clock::now();
  if (now < standing_.not_before) return State::kFenced;
  return serving() && now < lease_.expiry() ? State::kReady : State::kFlushing;
}

std::string_view Session::remark() const {
  if (!lease_.obstacle().empty()) return lease_.obstacle();
  if (state() == State::kFenced) return "waiting for the previous lease on the namespace to run out";
  return heartbeat_.redis_is_full() ? std::string_view(kFullWarning) : lease_.warning();
}

bool Session::heartbeat_up() const {
  return serving() && !fault_ && heartbeat_.up(Clock::now());
}

}  // namespace cachematic::redis
