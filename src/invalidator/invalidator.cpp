#include "invalidator/invalidator.hpp"

#include "invalidator/reporting.hpp"
#include "pg/wait_point.hpp"

extern "C" {
#include <access/xact.h>
#include <storage/ipc.h>
}

namespace cachematic::invalidator {

namespace {

using protocol::Instant;
using protocol::Kind;

Instant instant_of(redis::Clock::time_point time) {
  return std::chrono::nanoseconds(time.time_since_epoch()).count();
}

}  // namespace

Invalidator::Invalidator(pg::Database& database, pg::Channel& channel, Oid extension)
    : database_(database),
      channel_(channel),
      outbox_(redis_config(database)),
      extension_(extension),
      requests_seen_(database.requests),
      restarts_seen_(database.restarts) {
  generation_ = outbox_.generation();
}

void Invalidator::run() {
  decoder_.start();
  maintainer_.start();
  decoding_ = true;
  malloc_trim(0);
  while (should_go_on()) {
    round();
    sleep();
  }
}

bool Invalidator::should_go_on() {
  if (pg::call(reload_if_asked)) {
    budget_ = Budget::from_settings();
    store_.follow_policy();
    outbox_.reconfigure(redis_config(database_));
  }
  if (database_.restarts != restarts_seen_) return false;
  // COMMIT PREPARED asks for nothing, so look now and then too.
  const Instant now = protocol::now();
  const std::uint32_t requests = database_.requests;
  if (requests == requests_seen_ && now < extension_checked_ + 5 * protocol::kSecond) return true;
  store_.statistics.make_room(now);
  requests_seen_ = requests;
  extension_checked_ = now;
  // One that was dropped and created again has other tables.
  return find_extension(database_, requests) == extension_;
}

bool Invalidator::take_inbox() {
  // After the commits that close() published; see capture/submit.cpp.
  std::atomic_thread_fence(std::memory_order_seq_cst);
  for (Message message; inbox_bytes_ < budget_.inbox;) {
    if (!channel_.inbox.pop(message.bytes)) return true;
    message.envelope = protocol::load<protocol::Envelope>(message.bytes.data());
    if (message.envelope.kind == Kind::kSync) {
      syncs_.push_back(message.envelope);
    } else {
      inbox_bytes_ += message.bytes.size() + sizeof message;
      inbox_.push_back(std::exchange(message, {}));
    }
  }
  return false;
}

void Invalidator::decode(bool to_the_end) {
  // A load must not meet again a commit that it saw, and an asynchronous one may not have been announced yet.
  to_the_end |=
      std::ranges::any_of(inbox_, [](const Message& message) { return message.envelope.kind == Kind::kLoaded; });
  decoder_.decode_until(
      pg::call([&] { return to_the_end ? slot::flush_all() : slot::flush_to(database_.unflushed_commit); }));
  database_.decoded = decoder_.position();
}

template <class Body>
void Invalidator::in_transaction(Body&& body) {
  pg::call(StartTransactionCommand);
  evaluator_.session(body);
  pg::call([] {
    CommitTransactionCommand();
    MemoryContextSwitchTo(TopMemoryContext);
    OwnedMemory::bury();
  });
}

// Decoding comes between taking the inbox and admitting it. So the commits that a scope saw are behind it, and cannot
// drop its entry without need.
void Invalidator::round() {
  pace_.announce();
  const Instant began = protocol::now();
  bool drained = take_inbox();
  const Instant moment = protocol::now();
  const bool barrier = !syncs_.empty() || moment >= barriers_.next_heartbeat();
  core::Vector<protocol::Envelope> syncs = std::exchange(syncs_, {});
  std::size_t taken = inbox_.size();
  decode(barrier);
  pg::call([] { pg::wait_point("decoded"); });

  // A scope that came meanwhile may not have waited for its answer, knowing nothing of these commits.
  if (barrier) {
    drained = take_inbox();
    if (std::exchange(taken, inbox_.size()) != inbox_.size()) decode(false);
  }

  const auto hurry = [&] { return maintainer_.holds_any() && (!syncs.empty() || barriers_.has_syncs()); };
  const bool idle = taken == 0 && !hurry() && maintainer_.next_attention() > moment &&
                    recent_.first_unmatched() == nullptr && recent_.all_settled() && doubts_.empty() &&
                    desk_.next_expiry() > moment && !desk_.over_limits();
  if (idle) {
    forget_if_redis_did();
    recent_.trim(budget_.recent);
  } else {
    in_transaction([&] {
      match();
      // Drops first: someone is waiting for them.
      if (taken > 0) outbox_.pump();
      forget_if_redis_did();
      recent_.settle();
      for (std::size_t n = 0; n < taken; n++) handle(inbox_[n]);
      doubts_.attend();
      maintainer_.attend(hurry());
      desk_.expire_and_evict();
    });
  }
  for (std::size_t n = 0; n < taken; n++) inbox_bytes_ -= inbox_[n].bytes.size() + sizeof(Message);
  inbox_.erase(inbox_.begin(), inbox_.begin() + static_cast<std::ptrdiff_t>(taken));

  if (barrier && drained) {
    barriers_.add(moment, recent_.last_number(), std::move(syncs));
  } else {
    syncs_.insert(syncs_.end(), syncs.begin(), syncs.end());
  }
  talk_to_redis();
  if (drained) channel_.drained.store(began, std::memory_order_relaxed);
  if (doubts_.empty() && !maintainer_.holds_any() && outbox_.confirmed() == outbox_.issued() &&
      outbox_.state() == redis::State::kReady)
    database_.caught_up = began;
  pace_.observe(moment, recent_.crowded(), taken > 0);
}

void Invalidator::match() {
  if (matcher_.catch_up(budget_.recent)) outbox_.saw_commit();
}

void Invalidator::match_backlog() {
  const auto body = [&] {
    match();
    desk_.expire_and_evict();
  };
  // Inside a decoded transaction we are in one of the reorder buffer's making.
  if (IsTransactionState()) return evaluator_.session(body);
  in_transaction(body);
}

void Invalidator::tick() {
  const Instant now = protocol::now();
  if (now < ticked_ + 5 * protocol::kMillisecond) return;
  ticked_ = now;
  take_inbox();
  talk_to_redis();
}

// Until the slot is ready nothing is admitted, but the heartbeat and the old entries must go.
void Invalidator::wait(bool misconfigured, const std::string& detail, const char* hint) {
  if (!should_go_on()) proc_exit(0);
  database_.wake_on_commit = true;
  channel_.wake_on_scope = true;
  take_inbox();
  for (const Message& message : std::exchange(inbox_, {})) handle(message);
  inbox_bytes_ = 0;
  forget_if_redis_did();
  talk_to_redis();
  report(database_, misconfigured ? pg::State::kMisconfigured : pg::State::kWaiting, detail, hint);
  sleeper_.sleep_until(std::min(instant_of(outbox_.next_deadline()), protocol::now() + 50 * protocol::kMillisecond));
}

void Invalidator::forget_if_redis_did() {
  const bool lost_drop = channel_.lost_drop && channel_.lost_drop.exchange(false);
  if (!lost_drop && outbox_.generation() == generation_) return;
  store_.flush({Cause::kFlush});
  generation_ = outbox_.generation();
}

void Invalidator::handle(const Message& message) {
  const redis::State state = outbox_.state();
  const bool admitting = decoding_ && (state == redis::State::kReady || state == redis::State::kFlushing);
  switch (message.envelope.kind) {
    case Kind::kScope:
      return desk_.take_scope(message.envelope, message.body(), admitting);
    case Kind::kRefused:
      return desk_.take_refusal(message.body());
    case Kind::kReport:
      return desk_.take_reports(message.body());
    case Kind::kList:
      return desk_.serve_page(message.envelope, message.body());
    case Kind::kRechecked:
      return doubts_.conclude(message.body());
    case Kind::kLoaded:
      return maintainer_.conclude(message.body());
    case Kind::kSync:
      return;
  }
}

void Invalidator::talk_to_redis() {
  barriers_.pass_doubts();
  channel_.issued.store(outbox_.issued(), std::memory_order_relaxed);
  outbox_.pump();
  // Before sync() returns: its caller may begin a scope that depends on an entry at once.
  channel_.confirmed = outbox_.confirmed();
  store_.statistics.confirm(outbox_.confirmed());
  publish();
  if (outbox_.generation() == generation_) barriers_.pass_redis();
}

void Invalidator::publish() {
  constexpr auto kRelaxed = std::memory_order_relaxed;
  database_.progress.store(protocol::now(), kRelaxed);
  database_.recheck.store(pg::settings.recheck, kRelaxed);
  database_.counters.entries.store(static_cast<std::int64_t>(store_.graph().size()), kRelaxed);
  database_.counters.memory_bytes.store(static_cast<std::int64_t>(core::metered_bytes + pg::Channel::size() +
                                                                  decoder_.memory() + outbox_.memory() + inbox_bytes_),
                                        kRelaxed);
  channel_.has_room.store(desk_.has_room(), kRelaxed);
  if (decoding_) report(database_, outbox_);
}

void Invalidator::sleep() {
  const Instant now = protocol::now();
  const bool unfinished = !inbox_.empty() || !syncs_.empty() || (channel_.inbox.used() > 0 && !pace_.polling()) ||
                          outbox_.generation() != generation_;
  Instant until = std::min({barriers_.next_heartbeat(), instant_of(outbox_.next_deadline()), doubts_.next_attention(),
                            maintainer_.next_attention(), desk_.next_expiry(),
                            now + pg::settings.hang_timeout_ms * protocol::kMillisecond / 4});
  if (pace_.polling()) until = std::min(until, now + pace_.interval());
  sleeper_.sleep_until(unfinished ? now : until);
}

void Invalidator::farewell(bool flush) {
  checker_.stop();
  const bool reachable = outbox_.state() != redis::State::kDown;
  outbox_.farewell(flush, std::chrono::milliseconds(flush && reachable ? 10'000 : 250));
}

}  // namespace cachematic::invalidator
