#include "capture/link.hpp"

extern "C" {
#include <access/xlog.h>
#include <pgstat.h>
#include <storage/latch.h>
#include <utils/resowner.h>
}

namespace cachematic::capture {

namespace {

using protocol::Instant;

// Requests leave this much of the inbox to drops, which cannot wait for room.
constexpr std::size_t kDropReserve = std::size_t{128} << 10U;

dsm_segment* segment = nullptr;

// Not LWLockAcquire(): that cannot be interrupted, and the holder may be a checker that hangs.
bool lock_inbox(pg::Channel& channel) {
  for (int tries = 0; tries < 300; tries++) {
    if (LWLockConditionalAcquire(&channel.inbox_lock, LW_EXCLUSIVE)) return true;
    if (tries >= 100) pg_usleep(100);
  }
  return false;
}

bool push(pg::Channel& channel, const protocol::Envelope& envelope, const Parts& parts, std::size_t spare) {
  channel.inbox.map_ahead();
  if (!lock_inbox(channel)) return false;
  const bool sent = channel.inbox.used() + parts[0].size() + parts[1].size() + spare <= pg::kInboxBytes &&
                    channel.inbox.push({protocol::bytes_of(envelope), parts[0], parts[1]});
  LWLockRelease(&channel.inbox_lock);
  return sent;
}

void nap(Instant deadline, long most_ms) {
  const long left_ms = (deadline - protocol::now()) / protocol::kMillisecond + 1;
  WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, std::clamp(left_ms, 0L, most_ms),
            PG_WAIT_EXTENSION);
  ResetLatch(MyLatch);
  CHECK_FOR_INTERRUPTS();
}

}  // namespace

Link connect() {
  Link link{pg::my_database(), nullptr, DSM_HANDLE_INVALID};
  if (link.database != nullptr) link.handle = link.database->channel;
  if (segment != nullptr && dsm_segment_handle(segment) != link.handle) {
    dsm_segment* old = segment;
    segment = nullptr;
    dsm_detach(old);
  }
  if (link.handle == DSM_HANDLE_INVALID) return link;
  if (segment == nullptr) {
    // With no owner, the mapping lasts as long as the session.
    ResourceOwner owner = CurrentResourceOwner;
    CurrentResourceOwner = nullptr;
    segment = dsm_attach(link.handle);
    CurrentResourceOwner = owner;
  }
  auto* channel = segment != nullptr ? static_cast<pg::Channel*>(dsm_segment_address(segment)) : nullptr;
  if (channel != nullptr && channel->database == MyDatabaseId) link.channel = channel;
  return link;
}

std::optional<Obstacle> obstacle() {
  constexpr auto kMisconfigured = pg::State::kMisconfigured;
  if (pg::shared == nullptr) {
    return Obstacle{kMisconfigured, "cachematic is not in shared_preload_libraries",
                    "Add cachematic to shared_preload_libraries and restart the server."};
  }
  if (RecoveryInProgress()) {
    return Obstacle{pg::State::kStandby, "this server is a standby", "Run scopes on the primary."};
  }
  if (wal_level < WAL_LEVEL_LOGICAL) {
    return Obstacle{kMisconfigured, "wal_level is not logical", "Set wal_level = logical and restart the server."};
  }
  if (max_replication_slots == 0) {
    return Obstacle{kMisconfigured, "max_replication_slots is 0",
                    "Raise max_replication_slots by one for each database with cachematic, and restart the server."};
  }
  if (max_worker_processes < 2) {
    return Obstacle{
        kMisconfigured, "no background worker is free",
        "Raise max_worker_processes by one, and two for each database with cachematic, and restart the server."};
  }
  return std::nullopt;
}

void request_invalidator() {
  if (pg::my_database() == nullptr && !obstacle()) pg::shared->request(MyDatabaseId);
}

bool post(const Link& link, protocol::Kind kind, const Parts& parts, Instant deadline) {
  pg::Channel& channel = *link.channel;
  protocol::Envelope envelope{kind, pg::my_number(), 0};
  while (envelope.request == 0) envelope.request = ++channel.requests;
  pg::Mailbox& mailbox = channel.mailbox(envelope.sender);
  mailbox.waiting = false;
  mailbox.expect(envelope.request);

  while (link.alive()) {
    if (push(channel, envelope, parts, kDropReserve)) return true;
    if (protocol::now() >= deadline) break;
    link.database->wake();
    nap(deadline, 1);
  }
  return false;
}

std::optional<pg::Answer> await(const Link& link, Instant deadline) {
  pg::Mailbox& mailbox = link.channel->mailbox(pg::my_number());
  mailbox.waiting = true;
  link.database->wake();
  while (!mailbox.answered()) {
    if (!link.alive() || protocol::now() >= deadline) {
      mailbox.expect(0);
      return std::nullopt;
    }
    nap(deadline, 50);
  }
  return mailbox.answer();
}

bool post_now(const Link& link, protocol::Kind kind, std::string_view message, bool urgent) {
  return push(*link.channel, {kind, 0, 0}, {message}, urgent ? 0 : kDropReserve);
}

bool sync(Instant deadline) {
  for (;;) {
    request_invalidator();
    const Link link = connect();
    if (pg::admits_scopes(link.state()) && post(link, protocol::Kind::kSync, {}, deadline) && await(link, deadline)) {
      return true;
    }
    if (protocol::now() >= deadline || obstacle()) return false;
    nap(deadline, 2);
  }
}

}  // namespace cachematic::capture
