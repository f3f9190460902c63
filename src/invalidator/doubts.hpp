// Matches that a checker may clear by running the statement again. One that is not cleared in time drops its entry.
#pragma once

#include "core/recheck_policy.hpp"
// The server's headers go last.
#include "invalidator/admission.hpp"
#include "invalidator/checker.hpp"

namespace cachematic::invalidator {

class Doubts {
 public:
  Doubts(pg::Channel& channel, Recent& recent, Store& store, Admission& admission, Checker& checker,
         pg::Counters& counters)
      : channel_(channel),
        recent_(recent),
        store_(store),
        admission_(admission),
        checker_(checker),
        counters_(counters) {}

  // True if the read's statement is in doubt already. Its new reads will be tested against whatever the recheck misses.
  bool absorbs(const Read& read, const Commit& commit);
  // False if the entry must be dropped instead.
  bool raise(const Read& read, const Commit& commit, const Why& why);

  // Sends out the doubts whose commits are visible, and ends the late. Needs the Evaluator's session.
  void attend();
  // Takes a checker's answer. Likewise.
  void conclude(protocol::Reader message);

  // Doubts are numbered from 1.
  std::uint64_t raised() const { return first_ + open_.size() - 1; }
  bool closed_through(std::uint64_t number) const { return number < first_; }
  bool empty() const { return open_.empty(); }
  protocol::Instant next_attention() const;

 private:
  enum class Stage : std::uint8_t { kWaiting, kSent, kClosed };
  struct Doubt {
    Stage stage;
    bool charged;  // to the policy
    std::uint32_t statement, shape;
    std::uint64_t commit;  // the latest that matched
    protocol::Instant deadline, expected, spent;
    Why why;
  };

  Statement* statement_of(std::uint64_t number);
  bool send(std::uint64_t number, const Statement& statement);
  void close(std::uint64_t number, bool cleared);

  pg::Channel& channel_;
  Recent& recent_;
  Store& store_;
  Admission& admission_;
  Checker& checker_;
  pg::Counters& counters_;
  core::RecheckPolicy policy_;
  core::Deque<Doubt> open_;  // closed ones stay until they reach the front
  std::uint64_t first_ = 1;
  core::Vector<std::uint64_t> waiting_;
};

}  // namespace cachematic::invalidator
