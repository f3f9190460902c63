// When the invalidator wakes. Idle, it sleeps until someone sets its latch. Busy, that would cost every writer a signal
// and the machine a context switch for each commit, so it polls instead, and takes them in batches. Only commits that
// were crowded count as busy: while each is decoded before the next write begins, the machine has time to spare.
#pragma once

#include "pg/channel.hpp"
#include "pg/guard.hpp"
#include "pg/shared.hpp"

extern "C" {
#include <pgstat.h>
}

namespace cachematic::invalidator {

class Pace {
 public:
  Pace(pg::Database& database, pg::Channel& channel) : database_(database), channel_(channel) {}

  // Call before looking for work: whoever saw that no wake-up was wanted has put its work where this round finds it.
  void announce() {
    if (database_.wake_on_commit == poll_commits_) database_.wake_on_commit = !poll_commits_;
    if (channel_.wake_on_scope == poll_scopes_) channel_.wake_on_scope = !poll_scopes_;
  }

  void observe(protocol::Instant now, std::int64_t crowded_commits, bool had_scopes) {
    poll_scopes_ = had_scopes;
    if (now - window_ < kWindow) return;
    rate_ = (crowded_commits - commits_) * protocol::kSecond / (now - window_);
    poll_commits_ = rate_ > kBusyRate;
    window_ = now;
    commits_ = crowded_commits;
  }

  bool polling() const { return !database_.wake_on_commit || !channel_.wake_on_scope; }

  // A session's run of scopes goes without waiting only while the inbox is emptied this often; see capture/submit.cpp.
  protocol::Instant interval() const {
    return (poll_scopes_ ? 2 : rate_ > kBusiestRate ? 10 : 5) * protocol::kMillisecond;
  }

 private:
  static constexpr protocol::Instant kWindow = 20 * protocol::kMillisecond;
  static constexpr std::int64_t kBusyRate = 1000;  // commits a second
  static constexpr std::int64_t kBusiestRate = 5000;

  pg::Database& database_;
  pg::Channel& channel_;
  bool poll_commits_ = false, poll_scopes_ = false;
  protocol::Instant window_ = 0;
  std::int64_t commits_ = 0, rate_ = 0;
};

class Sleeper {
 public:
  explicit Sleeper(int socket) {
    pg::call([&] {
      events_ = CreateWaitEventSet(TopMemoryContext, 3);
      AddWaitEventToSet(events_, WL_LATCH_SET, PGINVALID_SOCKET, MyLatch, nullptr);
      AddWaitEventToSet(events_, WL_EXIT_ON_PM_DEATH, PGINVALID_SOCKET, nullptr, nullptr);
      AddWaitEventToSet(events_, WL_SOCKET_READABLE, socket, nullptr, nullptr);
    });
  }

  // Until the latch is set, the socket is readable, or the time has come.
  void sleep_until(protocol::Instant time) {
    pg::call([&] {
      WaitEvent event;
      const long milliseconds = (time - protocol::now() + protocol::kMillisecond - 1) / protocol::kMillisecond;
      if (milliseconds > 0) WaitEventSetWait(events_, milliseconds, &event, 1, PG_WAIT_EXTENSION);
      ResetLatch(MyLatch);
      CHECK_FOR_INTERRUPTS();
    });
  }

 private:
  WaitEventSet* events_ = nullptr;
};

}  // namespace cachematic::invalidator
