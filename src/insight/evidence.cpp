#include "insight/evidence.hpp"

#include "invalidator/template.hpp"

extern "C" {
#include <lib/hyperloglog.h>
}

namespace cachematic::insight {

namespace {

using invalidator::Cause;

// Just over the 1,844 calls that give 99 % confidence at a 3 % margin.
constexpr double kWindowCalls = 2000;
constexpr protocol::Instant kLeastWindow = protocol::kSecond;
// Until a client reports its own: one round trip to Redis.
constexpr double kUsualHitSeconds = 100e-6;
// A miss pays that for the look-up, the lease and the store, and two more to open and close the scope.
constexpr double kRoundTripsOfMiss = 5;
constexpr std::int64_t kLeastDropsForAFix = 10;

// The server's state for that many registers, which we keep ourselves.
hyperLogLogState counter_on(const core::Vector<uint8>& registers) {
  static const hyperLogLogState kShape = pg::call([] {
    hyperLogLogState state;
    initHyperLogLog(&state, 10);
    freeHyperLogLog(&state);
    return state;
  });
  hyperLogLogState state = kShape;
  state.hashesArr = const_cast<uint8*>(registers.data());
  return state;
}

}  // namespace

void Distinct::add(std::uint64_t hash) {
  registers_.resize(counter_on(registers_).arrSize);
  hyperLogLogState state = counter_on(registers_);
  addHyperLogLog(&state, static_cast<uint32>(hash));
}

double Distinct::count_with(const Distinct& other) const {
  core::Vector<uint8> both = registers_.empty() ? other.registers_ : registers_;
  for (std::size_t i = 0; i < other.registers_.size(); i++) both[i] = std::max(both[i], other.registers_[i]);
  hyperLogLogState state = counter_on(both);
  return both.empty() ? 0 : estimateHyperLogLog(&state);
}

std::optional<bool> LastValues::changed(std::uint64_t key, std::uint32_t digest) {
  slots_.resize(limit_);
  const auto tag = static_cast<std::uint32_t>(key >> 32U) | 1U;
  const Slot last = std::exchange(slots_[key % slots_.size()], {tag, digest});
  return last.tag == tag ? std::optional(last.digest != digest) : std::nullopt;
}

Evidence::Counts Evidence::Counts::operator+(const Counts& other) const {
  Counts sum = *this;
  for (double Counts::*field : {&Counts::hits, &Counts::misses, &Counts::hit_seconds, &Counts::miss_seconds,
                                &Counts::scopes, &Counts::timed_scopes, &Counts::scope_seconds, &Counts::ttl_refusals,
                                &Counts::changed, &Counts::unchanged, &Counts::drops}) {
    sum.*field += other.*field;
  }
  return sum;
}

Evidence::Window& Evidence::current() {
  if (current_.counts.calls() < kWindowCalls) return current_;
  if (const protocol::Instant now = protocol::now(); now > opened_ + kLeastWindow) {
    previous_ = std::exchange(current_, {});
    opened_ = now;
  }
  return current_;
}

void Evidence::add_report(const protocol::Report& report, std::uint64_t key, protocol::Packed<std::uint32_t> digests,
                          LastValues& last) {
  Window& window = current();
  Counts& counts = window.counts;
  counts.hits += static_cast<double>(report.hits);
  counts.misses += static_cast<double>(report.misses);
  counts.hit_seconds += report.hit_seconds;
  counts.miss_seconds += report.seconds;
  // The digests may be a sample of the misses.
  const double each =
      std::max(static_cast<double>(report.misses) / static_cast<double>(std::max<std::size_t>(digests.size(), 1)), 1.0);
  for (std::size_t i = 0; i < digests.size(); i++) {
    if (const auto changed = last.changed(key, digests[i])) (*changed ? counts.changed : counts.unchanged) += each;
  }
  if (report.session == 0) return;
  window.keys.add(key);
  window.sessions.add(report.session);
  window.pairs.add(protocol::hash(key, report.session));
}

void Evidence::add_scope(protocol::Refusal refusal, protocol::Instant duration) {
  Counts& counts = current().counts;
  counts.scopes++;
  counts.timed_scopes += duration > 0 ? 1 : 0;
  counts.scope_seconds += static_cast<double>(duration) / protocol::kSecond;
  counts.ttl_refusals += refusal == protocol::Refusal::kNeedsTtl ? 1 : 0;
}

void Evidence::add_drop(const invalidator::Why& why) {
  if (why.cause != Cause::kChange && why.cause != Cause::kRecheck && why.cause != Cause::kInner) return;
  current_.counts.drops++;
  // Without its old row, an update may have changed no column that the read uses.
  const bool blind =
      why.operation == invalidator::Operation::kUpdate && why.read != nullptr && !why.read->form->form.layout.full_rows;
  if (why.guessed || blind) current_.guessed_table.add(why.table);
  if (why.sole_column != 0) current_.busy_column.add({why.table, why.sole_column});
}

Evidence::Figures Evidence::figures() const {
  const Counts all = current_.counts + previous_.counts;
  Figures figures{all.calls(), 0, {}, {}, {}, kUsualHitSeconds, 0};
  if (all.calls() == 0) return figures;

  // With no digests, a drop is taken for a change of value.
  const bool compared = all.changed + all.unchanged > 0;
  const double changes = compared ? all.changed : all.drops;
  const double repeats = all.hits + (compared ? all.unchanged + all.changed : all.drops);
  if (repeats > 0) figures.changeability = changes / repeats;
  if (const double sessions = current_.sessions.count_with(previous_.sessions); sessions > 0) {
    figures.shareability =
        std::min(current_.pairs.count_with(previous_.pairs) / current_.keys.count_with(previous_.keys) / sessions, 1.0);
  }
  if (all.timed_scopes > 0) figures.compute_seconds = all.scope_seconds / all.timed_scopes;
  if (all.misses > 0 && all.miss_seconds > 0) figures.compute_seconds = all.miss_seconds / all.misses;
  if (all.hits > 0 && all.hit_seconds > 0) figures.hit_seconds = all.hit_seconds / all.hits;

  // A call that was only observed would have hit if its value had not changed.
  const double observed = all.misses > all.scopes ? 1 - all.scopes / all.misses : 0;
  figures.hit_rate = std::min((all.hits + all.unchanged * observed) / all.calls(), 1.0);
  figures.saved_seconds = figures.hit_rate * (figures.compute_seconds.value_or(0) - figures.hit_seconds) -
                          (1 - figures.hit_rate) * kRoundTripsOfMiss * figures.hit_seconds;

  const auto often = [&](const auto& majority, const Window& window) {
    return majority.seen >= kLeastDropsForAFix && static_cast<double>(majority.seen) >= window.counts.drops / 4;
  };
  for (const Window* window : {&previous_, &current_}) {
    if (often(window->guessed_table, *window)) figures.wants_full_rows = window->guessed_table.value;
    if (often(window->busy_column, *window)) figures.busy_column = window->busy_column.value;
  }
  figures.wants_ttl = all.ttl_refusals > 0 && all.ttl_refusals >= all.scopes / 4;
  return figures;
}

}  // namespace cachematic::insight
