#include "redis/outbox.hpp"

#include <poll.h>

#include <algorithm>

#include "redis/session.hpp"

namespace cachematic::redis {
namespace {

using namespace std::chrono_literals;

constexpr Clock::duration kFirstPause = 25ms;
constexpr Clock::duration kLongestPause = 1s;
constexpr Clock::duration kTimeToRetire = 1s;

}  // namespace

struct Outbox::Parts {
  void adopt(Config next);
  void start_session();
  void end_session();
  void observe();

  Poller poller;
  Config config;
  std::optional<Url> url;  // Empty if the URL is malformed.
  std::optional<Names> names;
  Backlog backlog;
  Standing standing;
  std::optional<Session> session;

  std::optional<Config> next_config;  // Waits while the session removes the old heartbeat, until retire_by.
  Clock::time_point retire_by{};

  unsigned attempts = 0;
  Clock::duration pause{};
  Clock::time_point retry_at{};
  std::optional<Clock::time_point> ready_since;
  State setback = State::kConnecting;  // The state to show until a session has got somewhere.
  std::string problem;
};

void Outbox::Parts::adopt(Config next) {
  session.reset();
  config = std::move(next);
  standing = {};
  pause = {};
  retry_at = {};
  ready_since.reset();
  try {
    url = parse_url(config.url);
    names.emplace(config.name_space, url->topology == Topology::kCluster);
    setback = State::kConnecting;
    problem.clear();
  } catch (const BadUrl& error) {
    url.reset();
    setback = State::kDown;
    problem = std::string("cachematic.redis_url is malformed. ") + error.what();
  }
}

void Outbox::Parts::start_session() {
  if (url && names) session.emplace(poller, config, *url, *names, backlog, standing, attempts++);
}

void Outbox::Parts::end_session() {
  const Clock::time_point now = Clock::now();
  problem = session->fault().text();
  setback = problem == session->remark() ? State::kFenced : State::kDown;
  session->bequeath();
  if (session->took_work()) backlog.lose();
  session.reset();

  // Only a session that served for a while earns a prompt retry, or a fault that comes late would loop at full speed.
  if (ready_since && now - *ready_since > kLongestPause) pause = {};
  ready_since.reset();
  retry_at = now + pause;
  pause = std::clamp(2 * pause, kFirstPause, kLongestPause);
}

// A fault's text stands until a session gets past the flush, so that retries do not make it flicker.
void Outbox::Parts::observe() {
  const State state = session->state();
  if (state != State::kReady && state != State::kFenced) return;
  if (state == State::kReady && !ready_since) ready_since = Clock::now();
  if (problem != session->remark()) problem = session->remark();
}

Outbox::Outbox(Config config) : parts_(std::make_unique<Parts>()) {
  parts_->adopt(std::move(config));
}

Outbox::~Outbox() = default;

void Outbox::reconfigure(Config config) {
  Parts& parts = *parts_;
  Config& current = parts.next_config ? *parts.next_config : parts.config;
  current.max_staleness = config.max_staleness;
  if (current == config) return;
  parts.backlog.lose();
  if (!parts.session || !parts.session->holds_lease()) {
    parts.next_config.reset();
    return parts.adopt(std::move(config));
  }
  if (!parts.next_config) parts.retire_by = Clock::now() + kTimeToRetire;
  parts.next_config = std::move(config);
  parts.session->leave(false);
}

Ticket Outbox::drop(std::string_view key) {
  return parts_->backlog.add(Order::Kind::kDrop, key);
}

Ticket Outbox::put(std::string_view key, std::string_view value) {
  return parts_->backlog.add(Order::Kind::kPut, key, value);
}

Ticket Outbox::flush() {
  return parts_->backlog.flush();
}

Ticket Outbox::issued() const {
  return parts_->backlog.issued();
}

Ticket Outbox::confirmed() const {
  return parts_->backlog.confirmed();
}

void Outbox::caught_up(Clock::time_point as_of) {
  parts_->backlog.caught_up(as_of);
}

bool Outbox::heartbeat_up() const {
  return parts_->session && parts_->session->heartbeat_up();
}

void Outbox::saw_commit() {
  parts_->standing.committed = true;
}

void Outbox::check(std::string_view key) {
  if (state() == State::kReady) parts_->backlog.add(Order::Kind::kCheck, key);
}

std::vector<std::string> Outbox::take_missing() {
  return parts_->backlog.take_missing();
}

void Outbox::pump() {
  Parts& parts = *parts_;
  const Clock::time_point now = Clock::now();
  parts.poller.collect();
  if (!parts.session && now >= parts.retry_at) parts.start_session();
  if (!parts.session) return;
  parts.session->advance(now);
  if (parts.next_config) {
    if (parts.session->over() || now >= parts.retire_by) parts.adopt(*std::exchange(parts.next_config, std::nullopt));
  } else if (parts.session->fault()) {
    parts.end_session();
  } else {
    parts.observe();
  }
}

int Outbox::fd() const {
  return parts_->poller.fd();
}

Clock::time_point Outbox::next_deadline() const {
  const Parts& parts = *parts_;
  // Never a time so far off, in either direction, that the caller's arithmetic could overflow.
  const Clock::time_point now = Clock::now();
  Clock::time_point due = now + 1min;
  if (parts.session) {
    due = std::min(due, parts.session->deadline());
  } else if (parts.url) {
    due = parts.retry_at;
  }
  return std::max(now, parts.next_config ? std::min(due, parts.retire_by) : due);
}

State Outbox::state() const {
  if (parts_->next_config) return State::kConnecting;
  const State state = parts_->session ? parts_->session->state() : State::kConnecting;
  return state == State::kConnecting ? parts_->setback : state;
}

const std::string& Outbox::problem() const {
  return parts_->problem;
}

std::uint64_t Outbox::generation() const {
  return parts_->backlog.generation();
}

std::size_t Outbox::memory() const {
  return parts_->backlog.memory() + (parts_->session ? parts_->session->memory() : 0);
}

void Outbox::farewell(bool flush, std::chrono::milliseconds limit) {
  Parts& parts = *parts_;
  const Clock::time_point give_up_at = Clock::now() + limit;
  if (parts.next_config) parts.adopt(*std::exchange(parts.next_config, std::nullopt));
  // A session in progress may have lost its connection unnoticed, so its failure earns one fresh attempt.
  for (int tries = parts.session ? 2 : 1; tries > 0; --tries) {
    if (!parts.session) parts.start_session();
    if (!parts.session) break;
    Session& session = *parts.session;
    session.leave(flush);
    for (Clock::time_point now = Clock::now(); !session.over() && now < give_up_at; now = Clock::now()) {
      const Clock::time_point wake_at = std::clamp(session.deadline(), now, give_up_at);
      pollfd watched{fd(), POLLIN, 0};
      poll(&watched, 1, static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(wake_at - now).count()));
      const Clock::time_point polled_at = Clock::now();
      parts.poller.collect();
      session.advance(polled_at);
    }
    if (!session.fault()) tries = 0;
    parts.session.reset();
  }
  parts.backlog.lose();
  parts.url.reset();
  parts.setback = State::kDown;
}

}  // namespace cachematic::redis
