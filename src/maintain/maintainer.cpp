// The life of a maintained entry: it falls behind, gets a draft, and the draft is published; or it is late, and
// dropped.
#include "maintain/maintainer.hpp"

#include "pg/settings.hpp"

extern "C" {
#include <access/xact.h>
#include <catalog/namespace.h>
#include <executor/spi.h>
#include <mb/pg_wchar.h>
#include <utils/inval.h>
#include <utils/lsyscache.h>
#include <utils/snapmgr.h>
}

namespace cachematic::maintain {

namespace {

using invalidator::Cause;
using protocol::Instant;
using protocol::Job;
using protocol::kMillisecond;
using protocol::kSecond;

// The least time between two writes of one value, unless sync() is waiting.
constexpr Instant kBurst = 20 * kMillisecond;
// Values are written in batches, with a rest after each, as each wakes every subscriber. The more values there are, the
// more commits each takes in.
constexpr Instant kShortestRest = 10 * kMillisecond;
constexpr Instant kRestPerValue = kMillisecond / 4;
// A batch goes out as it is made, so that its buffers stay small.
constexpr std::uint64_t kValuesPerSend = 32;
// For a query, from when it is queued. Its value is dropped much sooner.
constexpr Instant kJobTimeout = 30 * kSecond;
constexpr Instant kLongestRetry = 5 * kSecond;
// Under steady writes each load may be outdated when it comes, and each fetch leave newer links to fetch. Only a plain
// run then gives a value. It is made after this many tries.
constexpr int kTriesForLoad = 3;
constexpr int kTriesForFetch = 6;
// Redis is asked for this many values each second, in case it lost some.
constexpr std::size_t kChecksPerSecond = 2000;

// The heartbeat waits meanwhile, and has a quarter of max_staleness behind it already.
Instant patience() {
  return pg::settings.max_staleness_ms * kMillisecond / 2;
}

Instant rest_after(std::uint64_t values) {
  return std::min(std::max(kShortestRest, static_cast<Instant>(values) * kRestPerValue), patience() / 10);
}

}  // namespace

Maintainer::Maintainer(const Parts& parts) : parts_(parts) {
  parts.store.on_maintained_drop = [this](core::Entry& entry, Cause cause) { on_drop(entry, cause); };
}

void Maintainer::start() {
  pg::call([&] {
    StartTransactionCommand();
    const Oid schema = get_namespace_oid("cachematic", false);
    declarations_ = get_relname_relid("declarations", schema);
    expiries_ = get_relname_relid("expiries", schema);
    PushActiveSnapshot(GetTransactionSnapshot());
    SPI_connect();
    SPI_execute("SELECT key FROM cachematic.declarations", true, 0);
    for (uint64 n = 0; n < SPI_processed; n++) {
      const char* key = SPI_getvalue(SPI_tuptable->vals[n], SPI_tuptable->tupdesc, 1);
      declare(pg_server_to_any(key, static_cast<int>(strlen(key)), PG_UTF8), 0);
    }
    SPI_finish();
    PopActiveSnapshot();
    CommitTransactionCommand();
    MemoryContextSwitchTo(TopMemoryContext);
    // Decoding must see the catalogs as they were, not as this query did.
    InvalidateSystemCaches();
  });
  parts_.decoder.take_rows_of(declarations_);
  next_expiry_ = by_key_.empty() ? protocol::kNever : 0;
}

// Whatever was loaded or is being loaded is of an earlier declaration.
Maintained& Maintainer::declare(std::string_view key, std::uint64_t commit) {
  auto found = by_key_.find(key);
  if (found == by_key_.end()) {
    if (free_slots_.empty()) {
      free_slots_.push_back(slots_.size());
      slots_.emplace_back();
    }
    Maintained& made = *(slots_[free_slots_.back()] = std::make_unique<Maintained>());
    made.key = key;
    made.slot = free_slots_.back();
    free_slots_.pop_back();
    found = by_key_.emplace(made.key, &made).first;
    parts_.channel.maintained(key)++;
  }
  Maintained& entry = *found->second;
  entry.state.reset();
  entry.draft.reset();
  entry.undrafted.reset();
  entry.job = 0;
  entry.tries = 0;
  entry.late = entry.run_as_it_is = false;
  entry.not_before = entry.retry_at = 0;
  fall_behind(entry, commit);
  return entry;
}

void Maintainer::remove(Maintained& entry) {
  parts_.store.drop(entry.key, {Cause::kInvalidated});
  hold(entry, std::nullopt);
  schedule(entry, protocol::kNever);
  failed_.erase(&entry);
  parts_.channel.maintained(entry.key)--;
  by_key_.erase(std::string_view(entry.key));
  free_slots_.push_back(entry.slot);
  slots_[entry.slot].reset();
}

void Maintainer::on_drop(core::Entry& dropped, Cause cause) {
  Maintained& entry = *by_key_.at(dropped.key());
  entry.entry = nullptr;
  entry.published.reset();
  hold(entry, std::nullopt);
  declare(entry.key, parts_.recent.last_number());
  if (cause != Cause::kEvicted) return;
  entry.error = "there is no room for it; raise cachematic.max_memory, max_entries or max_value_bytes";
  entry.late = true;
  entry.retry_at = protocol::now() + kLongestRetry;
  hold(entry, std::nullopt);
}

void Maintainer::fall_behind(Maintained& entry, std::uint64_t commit) {
  entry.last_commit = std::max(entry.last_commit, commit);
  if (entry.undrafted) return;
  entry.undrafted = {commit, protocol::now()};
  if (!entry.holding && !entry.late) hold(entry, entry.undrafted);
  schedule(entry, 0);
}

void Maintainer::hold(Maintained& entry, std::optional<Maintained::Behind> behind) {
  if (entry.holding) holding_.erase({entry.holding->commit, &entry});
  entry.holding = behind;
  if (behind) holding_.emplace(behind->commit, &entry);
}

void Maintainer::schedule(Maintained& entry, Instant due) {
  if (entry.due == due) return;
  due_.erase({std::exchange(entry.due, due), &entry});
  if (due != protocol::kNever) due_.emplace(due, &entry);
}

bool Maintainer::release(std::uint64_t commit) {
  if (serving() && !holding_.empty() && holding_.begin()->first <= commit) return false;
  released_ = std::max(released_, commit);
  return true;
}

void Maintainer::write_again(std::string_view key) {
  Maintained& entry = *by_key_.at(key);
  entry.published.reset();
  // With no value to write over it, what is there must go.
  if (entry.late) parts_.store.withdraw(key, entry.entry);
  fall_behind(entry, parts_.recent.last_number());
}

void Maintainer::withdraw(Maintained& entry) {
  if (!entry.late) parts_.store.withdraw(entry.key, entry.entry);
  entry.published.reset();
  entry.late = true;
  hold(entry, std::nullopt);
}

void Maintainer::fail(Maintained& entry, std::string_view error) {
  withdraw(entry);
  entry.error = error;
  entry.state.reset();
  entry.retry_at = protocol::now() + std::min(kLongestRetry, (100 * kMillisecond) << std::min(entry.failures++, 10));
  failed_.insert(&entry);
}

void Maintainer::publish(Maintained& entry, Instant now) {
  const Maintained::Draft draft = std::move(*std::exchange(entry.draft, std::nullopt));
  // A sync() may have returned, while the value was dropped, for a commit that this draft lacks.
  if (entry.undrafted && entry.undrafted->commit <= released_) return;
  if (const std::uint64_t hash = protocol::hash(draft.value); std::exchange(entry.published, hash) != hash) {
    parts_.store.put(*entry.entry, draft.value);
    entry.counts.writes++;
    writes_++;
    entry.not_before = std::max(entry.not_before, now + kBurst);
  }
  entry.late = false;
  entry.failures = 0;
  entry.error.clear();
  failed_.erase(&entry);
  hold(entry, entry.undrafted);
}

bool Maintainer::send(Maintained* entry, Job job, std::string_view more) {
  const Instant now = protocol::now();
  core::String message;
  protocol::put(message, protocol::JobHead{job, jobs_ + 1, now + kJobTimeout});
  protocol::put_bytes(message, entry != nullptr ? entry->key : "");
  // Half the queue is left to rechecks.
  if (parts_.channel.jobs.used() + message.size() + more.size() > pg::kJobBytes / 2 ||
      !parts_.checker.send(parts_.channel, {message, more}, now))
    return false;
  jobs_++;
  if (entry == nullptr) return true;
  entry->job = jobs_;
  entry->job_deadline = now + kJobTimeout + kSecond;
  entry->job_checker = parts_.checker.generation();
  return true;
}

// Makes a draft, or asks the checker for what that needs.
void Maintainer::advance(Maintained& entry, Instant now) {
  pg::Buffer missing;
  std::optional<std::string_view> value;
  parts_.evaluator.reset();
  if (entry.state != nullptr && with_state(entry, [&] {
        missing = entry.state->links_to_fetch();
        if (missing.empty()) value = entry.state->write(parts_.evaluator);
      })) {
    if (value) {
      entry.draft = {core::String(*value), std::max(entry.last_commit, entry.state->target_commit())};
      entry.undrafted.reset();
      entry.tries = 0;
      return;
    }
    core::String request;
    protocol::put_bytes(request, entry.state->program().encoded);
    entry.fetching = missing.bytes();
    if (!missing.empty() && entry.tries < kTriesForFetch && send(&entry, Job::kFetch, request + entry.fetching)) return;
    // A sum that is not finite would be so again after a load.
    entry.run_as_it_is = entry.method == Method::kCount;
    entry.state.reset();
  }
  // The checker's snapshot must see the commit.
  if (parts_.channel.settled < entry.undrafted->commit) return;
  entry.run_as_it_is |= entry.tries >= kTriesForLoad;
  if (!send(&entry, entry.run_as_it_is ? Job::kRun : Job::kLoad, {})) entry.retry_at = now + kBurst;
  if (!parts_.checker.available(now)) fail(entry, "no background worker is free to run it; raise max_worker_processes");
}

bool Maintainer::serving() const {
  return parts_.outbox.state() == redis::State::kReady || parts_.outbox.state() == redis::State::kFlushing;
}

void Maintainer::step(Maintained& entry, Instant now, bool hurry) {
  if (entry.holding && now >= entry.holding->since + patience()) withdraw(entry);
  // A checker that ends takes one job with it.
  if (entry.job != 0 &&
      (!parts_.checker.ensure(now) || entry.job_checker != parts_.checker.generation() || now >= entry.job_deadline))
    entry.job = 0;
  const Instant ready_at = std::max(entry.retry_at, hurry ? 0 : entry.not_before);
  if (!entry.draft && entry.undrafted && entry.job == 0 && now >= ready_at) advance(entry, now);
  // A value must not show a commit that no query could see yet.
  if (entry.draft && parts_.channel.settled >= entry.draft->commit) publish(entry, now);

  Instant due = protocol::kNever;
  if (entry.job != 0) {
    due = now + 250 * kMillisecond;
  } else if (entry.draft || entry.undrafted) {
    due = std::max({now + kMillisecond, entry.retry_at, entry.draft ? 0 : entry.not_before});
  }
  schedule(entry, entry.holding ? std::min(due, entry.holding->since + patience()) : due);
}

void Maintainer::look_after_all(Instant now) {
  for (const std::string& key : parts_.outbox.take_missing()) {
    const auto found = by_key_.find(key);
    if (found != by_key_.end() && found->second->published) write_again(key);
  }
  if (now >= next_expiry_) {
    next_expiry_ = now + (send(nullptr, Job::kExpire, {}) ? kJobTimeout : kSecond);
    expired_at_ = now;
  }
  if (now < next_check_) return;
  next_check_ = now + kSecond / 4;
  for (std::size_t n = 0; n < std::min(slots_.size(), kChecksPerSecond / 4); n++) {
    const Maintained* entry = slots_[checking_++ % slots_.size()].get();
    if (entry != nullptr && entry->published && !entry->undrafted) parts_.outbox.check(entry->key);
  }
}

void Maintainer::attend(bool hurry) {
  const bool resumed = !std::exchange(was_serving_, serving());
  if (by_key_.empty() || !serving()) return;
  const Instant now = protocol::now();
  // Redis was flushed meanwhile, so the wait for it is not held against the values.
  for (auto held = holding_.begin(); resumed && held != holding_.end(); ++held) {
    if (!held->second->published) held->second->holding->since = now;
  }
  look_after_all(now);
  for (auto held = holding_.begin(); hurry && held != holding_.end(); ++held) {
    if (held->second->job == 0 && held->second->retry_at <= now) schedule(*held->second, 0);
  }
  if (now < rested_at_ && !hurry) return;
  const std::uint64_t before = writes_;
  for (std::uint64_t sent = writes_; !due_.empty() && due_.begin()->first <= now;) {
    step(*due_.begin()->second, now, hurry);
    if (writes_ - sent < kValuesPerSend) continue;
    sent = writes_;
    parts_.outbox.pump();
  }
  if (writes_ != before) rested_at_ = hurry ? 0 : now + rest_after(writes_ - before);
}

Instant Maintainer::next_attention() const {
  if (was_serving_ != serving()) return 0;
  if (by_key_.empty() || !serving()) return protocol::kNever;
  return std::min(
      {due_.empty() ? protocol::kNever : std::max(due_.begin()->first, rested_at_), next_check_, next_expiry_});
}

void Maintainer::list(const protocol::PageRequest& request, protocol::Page& page) const {
  insight::PageWriter out(page);
  for (page.next = request.cursor; page.next.place < slots_.size() && !out.full(); page.next.place++) {
    const Maintained* entry = slots_[page.next.place].get();
    if (entry == nullptr) continue;
    out.utf8(entry->key);
    out.integer(static_cast<std::int64_t>(entry->method));
    out.boolean(entry->published.has_value());
    out.integer(entry->entry != nullptr ? entry->entry->value_bytes : 0, entry->published.has_value());
    for (const std::int64_t count :
         {entry->counts.queries, entry->counts.fetches, entry->counts.patches, entry->counts.writes})
      out.integer(count);
    out.local_text(entry->error);
  }
  page.next.done = page.next.place >= slots_.size();
}

}  // namespace cachematic::maintain
