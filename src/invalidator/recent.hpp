// The commits that were decoded lately, against which admission tests a scope's reads.
#pragma once

#include "invalidator/commit.hpp"
#include "pg/channel.hpp"

namespace cachematic::invalidator {

// A snapshot from a scope: its xmax, then its running transactions.
using Xids = protocol::Packed<TransactionId>;

class Recent {
 public:
  explicit Recent(pg::Channel& channel) : channel_(channel) {}

  // Call once the slot is ready. Whatever committed before then counts as forgotten.
  void start();
  // Call before each use of transaction ids, which are widened to the epoch nearest the present.
  void mark_time();

  // For the decoder: the commit of this transaction, which is added if it is not the latest; and its end.
  Commit& open(TransactionId xid, TimestampTz time);
  void close();

  // For matching, in order. Only the last can still be open.
  Commit* first_unmatched() { return matched_ == commits_.size() ? nullptr : &commits_[matched_]; }
  bool is_open(const Commit& commit) const { return open_ && &commit == &commits_.back(); }
  void finish_matching();

  // Finds which commits new snapshots see. Needs a transaction.
  void settle();
  std::uint64_t last_number() const { return last_number_; }
  // How many commits were decoded only after a later transaction had begun to write.
  std::int64_t crowded() const { return crowded_; }
  bool all_settled() const { return unsettled_.empty(); }
  bool visible(std::uint64_t number) const;
  // Forgets the oldest commits, down to the budget, and those past their time.
  void trim(std::size_t budget);

  // Adds the remembered commits that the snapshot did not see.
  void unseen(Xids snapshot, core::Vector<const Commit*>& found) const;
  void prepared(core::Vector<const Commit*>& found) const;
  // Whether the snapshot may have missed a forgotten commit that changed the table; or one with a notice.
  bool forgot(Xids snapshot, Oid table) const { return missed(snapshot, forgotten_[table % forgotten_.size()]); }
  bool forgot_notice(Xids snapshot) const { return missed(snapshot, forgotten_notice_); }

 private:
  std::uint64_t widen(TransactionId xid) const;
  bool missed(Xids snapshot, std::uint64_t horizon) const;

  pg::Channel& channel_;
  std::uint64_t present_ = 0;
  core::Deque<Commit> commits_;
  core::Deque<std::uint64_t> greatest_xids_;  // of each commit and all before it
  core::Map<std::uint64_t, const Commit*> by_xid_;
  std::uint64_t last_number_ = 0;
  std::size_t matched_ = 0;
  std::size_t bytes_ = 0;  // of the matched ones
  std::int64_t crowded_ = 0;
  bool open_ = false;
  core::Vector<std::pair<std::uint64_t, TransactionId>> unsettled_;  // by number

  // The greatest xid that is forgotten: for tables, by hash; and for notices.
  core::Vector<std::uint64_t> forgotten_ = core::Vector<std::uint64_t>(4096);
  std::uint64_t forgotten_notice_ = 0;
};

}  // namespace cachematic::invalidator
