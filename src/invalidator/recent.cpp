#include "invalidator/recent.hpp"

extern "C" {
#include <access/transam.h>
#include <utils/snapmgr.h>
}

namespace cachematic::invalidator {

namespace {

constexpr protocol::Instant kMemorySpan = 120 * protocol::kSecond;

bool committed(TransactionId xid) {
  return pg::call([&] {
    // The status of a very old one may be gone, and is then taken for the worse.
    LWLockAcquire(XactTruncationLock, LW_SHARED);
    const bool result = TransactionIdPrecedes(xid, ShmemVariableCache->oldestClogXid) || TransactionIdDidCommit(xid);
    LWLockRelease(XactTruncationLock);
    return result;
  });
}

}  // namespace

void Recent::mark_time() {
  present_ = U64FromFullTransactionId(ReadNextFullTransactionId());
}

std::uint64_t Recent::widen(TransactionId xid) const {
  return present_ + static_cast<std::int32_t>(xid - static_cast<TransactionId>(present_));
}

void Recent::start() {
  LWLockAcquire(ProcArrayLock, LW_SHARED);
  forgotten_notice_ = U64FromFullTransactionId(ShmemVariableCache->latestCompletedXid);
  LWLockRelease(ProcArrayLock);
  std::ranges::fill(forgotten_, forgotten_notice_);
}

Commit& Recent::open(TransactionId xid, TimestampTz time) {
  if (open_) return commits_.back();
  Commit& commit = commits_.emplace_back();
  commit.number = ++last_number_;
  commit.xid = widen(xid);
  commit.time = time;
  crowded_ += commit.xid + 1 < present_ ? 1 : 0;
  greatest_xids_.push_back(std::max(commit.xid, greatest_xids_.empty() ? 0 : greatest_xids_.back()));
  by_xid_[commit.xid] = &commit;
  unsettled_.emplace_back(commit.number, xid);
  open_ = true;
  return commit;
}

void Recent::close() {
  if (!std::exchange(open_, false)) return;
  const Commit& commit = commits_.back();
  for (const TableChanges& changes : commit.tables) {
    channel_.last_change[pg::Channel::bucket(changes.table)].store(commit.number, std::memory_order_relaxed);
  }
  if (commit.has_notice()) channel_.last_notice = commit.number;
}

void Recent::finish_matching() {
  Commit& commit = commits_[matched_++];
  commit.decoded_at = protocol::now();
  bytes_ += commit.memory();
}

void Recent::settle() {
  if (unsettled_.empty()) return;
  // Only commits are on the list, so the snapshot sees one unless it is past xmax or running.
  Snapshot snapshot = pg::call([] { return GetLatestSnapshot(); });
  const std::span running(snapshot->xip, snapshot->xcnt);
  std::erase_if(unsettled_, [&](const auto& commit) {
    return TransactionIdPrecedes(commit.second, snapshot->xmax) &&
           std::ranges::find(running, commit.second) == running.end();
  });
  channel_.settled = unsettled_.empty() ? last_number_ : unsettled_.front().first - 1;
}

bool Recent::visible(std::uint64_t number) const {
  return !std::ranges::binary_search(unsettled_, number, {}, &decltype(unsettled_)::value_type::first);
}

void Recent::trim(std::size_t budget) {
  const protocol::Instant too_old = protocol::now() - kMemorySpan;
  while (matched_ > 0 && (bytes_ > budget || commits_.front().decoded_at < too_old)) {
    const Commit& commit = commits_.front();
    // missed() finds a forgotten commit by its status, which is set a moment after its record is written.
    if (!visible(commit.number) && !committed(static_cast<TransactionId>(commit.xid))) return;
    for (const TableChanges& changes : commit.tables) {
      std::uint64_t& horizon = forgotten_[changes.table % forgotten_.size()];
      horizon = std::max(horizon, commit.xid);
    }
    if (commit.has_notice()) forgotten_notice_ = std::max(forgotten_notice_, commit.xid);
    bytes_ -= commit.memory();
    by_xid_.erase(commit.xid);
    commits_.pop_front();
    greatest_xids_.pop_front();
    matched_--;
  }
}

// By transaction id, not by place in the log: a commit can be decoded before it is visible.
void Recent::unseen(Xids snapshot, core::Vector<const Commit*>& found) const {
  const std::uint64_t xmax = widen(snapshot[0]);
  for (std::size_t i = commits_.size(); i > 0 && greatest_xids_[i - 1] >= xmax; i--) {
    if (commits_[i - 1].xid >= xmax) found.push_back(&commits_[i - 1]);
  }
  for (std::size_t i = 1; i < snapshot.size(); i++) {
    if (const auto commit = by_xid_.find(widen(snapshot[i])); commit != by_xid_.end()) found.push_back(commit->second);
  }
}

void Recent::prepared(core::Vector<const Commit*>& found) const {
  for (const Commit& commit : commits_) {
    if (commit.prepared) found.push_back(&commit);
  }
}

// Not simply xmin <= horizon: one old transaction that is still open would then make every scope look too old.
bool Recent::missed(Xids snapshot, std::uint64_t horizon) const {
  if (widen(snapshot[0]) <= horizon) return true;
  for (std::size_t i = 1; i < snapshot.size(); i++) {
    const std::uint64_t xid = widen(snapshot[i]);
    if (xid <= horizon && !by_xid_.contains(xid) && committed(snapshot[i])) return true;
  }
  return false;
}

}  // namespace cachematic::invalidator
