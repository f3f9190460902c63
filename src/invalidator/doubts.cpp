#include "invalidator/doubts.hpp"

#include "pg/settings.hpp"

namespace cachematic::invalidator {

namespace {

using protocol::Instant;

constexpr std::size_t kMaxOpen = 10'000;
// What a recheck costs beyond running its statement: parsing, planning, and the hand-overs.
constexpr Instant kOverhead = 100 * protocol::kMicrosecond;

}  // namespace

bool Doubts::absorbs(const Read& read, const Commit& commit) {
  const std::uint64_t number = read.statement != 0 ? store_.statement(read.statement)->doubt : 0;
  if (number != 0) open_[number - first_].commit = commit.number;
  return number != 0;
}

bool Doubts::raise(const Read& read, const Commit& commit, const Why& why) {
  if (read.statement == 0 || pg::settings.recheck == pg::kRecheckOff || open_.size() == kMaxOpen) return false;
  Statement& statement = *store_.statement(read.statement);
  const Instant now = protocol::now();
  const Instant timeout = pg::settings.recheck_timeout_ms * protocol::kMillisecond;
  const Instant expected = statement.duration + kOverhead;
  const bool charged = pg::settings.recheck == pg::kRecheckAuto;
  if (!checker_.available(now) || (charged && (expected > timeout || !policy_.approve(statement.shape, expected, now))))
    return false;
  open_.push_back(
      {Stage::kWaiting, charged, read.statement, statement.shape, commit.number, now + timeout, expected, 0, why});
  statement.doubt = raised();
  waiting_.push_back(raised());
  return true;
}

// Null once the entry is gone. Its number may have been given to another statement since.
Statement* Doubts::statement_of(std::uint64_t number) {
  Statement* statement = store_.statement(open_[number - first_].statement);
  return statement != nullptr && statement->doubt == number ? statement : nullptr;
}

void Doubts::close(std::uint64_t number, bool cleared) {
  Doubt& doubt = open_[number - first_];
  Statement* statement = statement_of(number);
  doubt.stage = Stage::kClosed;
  if (doubt.charged) {
    const Instant saved = cleared ? statement->entry->cost_us * protocol::kMicrosecond : 0;
    policy_.report(doubt.shape, doubt.expected, doubt.spent != 0 || statement == nullptr ? doubt.spent : doubt.expected,
                   saved);
  }
  if (statement == nullptr) return;
  statement->doubt = 0;
  if (cleared) return;
  doubt.why.cause = Cause::kRecheck;
  store_.doom(*statement->entry, doubt.why);
  store_.sweep();
}

bool Doubts::send(std::uint64_t number, const Statement& statement) {
  core::String job;
  protocol::put(job, protocol::JobHead{protocol::Job::kRecheck, number, open_[number - first_].deadline});
  for (const core::String* part : {statement.context.get(), statement.text.get(), &statement.parameters})
    protocol::put_bytes(job, *part);
  return checker_.send(channel_, {job}, protocol::now());
}

void Doubts::attend() {
  if (open_.empty()) return;
  const Instant now = protocol::now();
  const bool has_checker = checker_.ensure(now);
  for (; !open_.empty(); open_.pop_front(), first_++) {
    const Doubt& doubt = open_.front();
    if (doubt.stage == Stage::kClosed) continue;
    if (has_checker && doubt.deadline > now && statement_of(first_) != nullptr) break;
    close(first_, false);
  }

  std::erase_if(waiting_, [&](std::uint64_t number) {
    if (number < first_) return true;
    Doubt& doubt = open_[number - first_];
    const Statement* statement = statement_of(number);
    if (statement == nullptr) return true;
    // A checker's snapshot would miss a commit that is decoded but not yet visible.
    if (!recent_.visible(doubt.commit) || !send(number, *statement)) return false;
    doubt.stage = Stage::kSent;
    return true;
  });
}

void Doubts::conclude(protocol::Reader message) {
  const auto outcome = message.get<protocol::Rechecked>();
  checker_.heard_from();
  if (outcome.doubt < first_ || open_[outcome.doubt - first_].stage != Stage::kSent) return;
  Doubt& doubt = open_[outcome.doubt - first_];
  doubt.spent += outcome.duration + kOverhead / 4;
  pg::bump(counters_.rechecks);
  const Statement* statement = statement_of(outcome.doubt);
  if (statement != nullptr) store_.statistics.statements[statement->use].counts.rechecks++;
  if (statement == nullptr || !outcome.ran || outcome.result != statement->result || protocol::now() > doubt.deadline) {
    return close(outcome.doubt, false);
  }

  Submission recheck(message);
  const Verdict verdict = admission_.judge(recheck);
  if (verdict.refusal == protocol::Refusal::kOvertaken && !doubt.charged) {
    doubt.stage = Stage::kWaiting;
    doubt.commit = verdict.commit;
    waiting_.push_back(outcome.doubt);
    return;
  }
  close(outcome.doubt, verdict.admitted());
  if (!verdict.admitted()) return;
  store_.statistics.statements[statement->use].counts.rechecks_cleared++;
  admission_.replace(doubt.statement, recheck);
  pg::bump(counters_.rechecks_cleared);
}

Instant Doubts::next_attention() const {
  if (open_.empty()) return protocol::kNever;
  // Nothing announces that a commit has become visible.
  return waiting_.empty() ? open_.front().deadline : protocol::now() + protocol::kMillisecond;
}

}  // namespace cachematic::invalidator
