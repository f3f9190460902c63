#include "capture/submit.hpp"

#include "capture/link.hpp"
#include "pg/wait_point.hpp"

extern "C" {
#include <mb/pg_wchar.h>
#include <utils/lsyscache.h>
}

namespace cachematic::capture {

namespace {

using protocol::Instant;
using protocol::Refusal;

constexpr Instant kAnswerTimeout = 1500 * protocol::kMillisecond;
constexpr Instant kRecentlyAlive = 3 * protocol::kMillisecond;

const char* why_not_running(const Link& link) {
  if (const auto found = obstacle()) return psprintf("%s. %s", found->detail, found->hint);
  if (link.database == nullptr) return "the invalidator is not running; see cachematic.status";
  const char* detail = link.database->detail.get();
  return psprintf("the invalidator is not running (%s%s%s); see cachematic.status",
                  pg::state_name(link.database->state), *detail == '\0' ? "" : ": ", detail);
}

const char* table_name(Oid table) {
  const char* name = get_rel_name(table);
  return name != nullptr ? name : "?";
}

const char* reason_for(const pg::Answer& answer, const Scope& scope, const Link& link) {
  switch (answer.refusal) {
    case Refusal::kOvertaken:
      return psprintf("a write to table \"%s\" overtook the scope; compute the value again",
                      table_name(answer.culprit));
    case Refusal::kOvertakenByDdl:
      return "DDL, invalidate() or flush() overtook the scope; compute the value again";
    case Refusal::kTooOld:
      return psprintf(
          "more was written%s since the scope's snapshot than the invalidator remembers; use a shorter scope "
          "or transaction, or raise cachematic.max_memory",
          OidIsValid(answer.culprit) ? psprintf(" to table \"%s\"", table_name(answer.culprit)) : "");
    case Refusal::kExpired:
      return "the ttl ran out before the scope ended; give a longer ttl";
    case Refusal::kNoRoom:
      return "the invalidator has no room for the entry; raise cachematic.max_memory, max_entries or max_value_bytes";
    case Refusal::kMaintained:
      return "the key is a maintained entry; read it from Redis, or use another key";
    case Refusal::kInnerGone: {
      const std::string_view key = pg::copy(CurrentMemoryContext, scope.record.inner_key(answer.culprit));
      return psprintf(
          "the inner entry \"%s\" is unknown, or was dropped after the scope began; compute the value again",
          pg_any_to_server(key.data(), static_cast<int>(key.size()), PG_UTF8));
    }
    default:
      return why_not_running(link);
  }
}

// The wait for a verdict matters only to a session that ends scope after scope. Any other gets the true one.
bool worth_not_waiting(const Link& link, Instant now) {
  constexpr int kStreak = 32;
  static Instant last = 0;
  static int streak = 0;
  streak = now - std::exchange(last, now) <= kRecentlyAlive ? std::min(streak + 1, kStreak) : streak / 2;
  // A test must be able to reach this path while it holds the invalidator.
  return (streak > kStreak / 2 && now - link.channel->drained <= kRecentlyAlive) ||
         pg::settings.debug_fault == pg::kWaitPoints;
}

// Whether the answer can be taken for granted. The scope is in the inbox before this looks, and the invalidator
// publishes each commit before it empties the inbox for a sync(). So either this sees the commit, or the scope is
// judged, and its key dropped if need be, before any sync() that covers the commit returns.
bool nothing_can_have_overtaken(const Scope& scope, const Link& link) {
  const pg::Channel& channel = *link.channel;
  if (scope.record.inner_count() > 0 || scope.record.predates_beginning() || scope.beside_prepared) return false;
  if (channel.last_notice > scope.settled) return false;
  return std::ranges::all_of(scope.record.tables(), [&](Oid table) {
    return channel.last_change[pg::Channel::bucket(table)] <= scope.settled;
  });
}

}  // namespace

std::string_view serialize(Scope& scope, pg::Buffer& head, pg::Channel* channel) {
  protocol::put(head, protocol::ScopeHead{scope.expires, protocol::now() - scope.began, scope.beside_prepared});
  protocol::put_bytes(head, scope.key);
  protocol::put_bytes(head, scope.name);
  scope.uses.write(head, channel);
  return scope.record.close(head);
}

void report_refusal(Scope& scope) {
  constexpr std::size_t kMaxTables = 64;
  // With no invalidator there is no heartbeat, and the next one begins with a flush.
  const Link link = connect();
  if (link.channel == nullptr) return;
  pg::Buffer message(scope.memory);
  protocol::put(message, scope.refusal);
  protocol::put_bytes(message, scope.key);
  protocol::put_bytes(message, scope.name);
  const std::size_t needed = message.size();
  scope.uses.write(message, link.channel);
  for (const Oid table : scope.record.tables().first(std::min(scope.record.tables().size(), kMaxTables)))
    protocol::put(message, table);
  // The statistics may be left out, but not the drop.
  if (!post_now(link, protocol::Kind::kRefused, message.bytes(), false) &&
      !post_now(link, protocol::Kind::kRefused, message.bytes().substr(0, needed), true)) {
    link.channel->lost_drop = true;
  }
  link.database->wake();
}

protocol::Ticket submit(Scope& scope) {
  if (scope.key.empty()) scope.refuse(Refusal::kAbandoned, "the query closed a scope that it did not open");
  if (scope.refused()) return 0;
  pg::wait_point("before_submit");
  const Link link = connect();
  const auto refuse = [&](Refusal refusal, const char* reason) {
    scope.refuse(refusal, reason);
    return 0;
  };
  if (!pg::admits_scopes(link.state())) return refuse(Refusal::kNotRunning, why_not_running(link));
  if (link.handle != scope.channel) {
    return refuse(Refusal::kNotRunning,
                  "the invalidator was not running when the scope began; compute the value again");
  }
  const Instant now = protocol::now();
  if (now >= scope.expires) return refuse(Refusal::kExpired, reason_for({Refusal::kExpired, 0, 0}, scope, link));

  pg::Buffer head;
  const std::string_view items = serialize(scope, head, link.channel);
  if (head.size() + items.size() > kMaxRecordBytes) {
    return refuse(Refusal::kNoRoom,
                  "the scope depends on more inner entries and tables than there is room for; split it");
  }
  const protocol::Ticket issued = link.channel->issued;
  std::optional<pg::Answer> answer;
  if (post(link, protocol::Kind::kScope, {head.bytes(), items}, now + kAnswerTimeout)) {
    // An outer scope needs the exact ticket, and only a small entry is sure to find room.
    if (scope.outer == nullptr && worth_not_waiting(link, now) && items.size() < 8192 && link.channel->has_room &&
        link.channel->maintained(scope.key) == 0 && nothing_can_have_overtaken(scope, link)) {
      if (link.channel->wake_on_scope) link.database->wake();
      return issued;
    }
    answer = await(link, now + kAnswerTimeout);
  }
  if (!answer) return refuse(Refusal::kNoAnswer, "the invalidator did not answer in time; see cachematic.status");
  scope.judged = true;
  if (answer->refusal != Refusal::kNone) return refuse(answer->refusal, reason_for(*answer, scope, link));
  return answer->issued;
}

}  // namespace cachematic::capture
