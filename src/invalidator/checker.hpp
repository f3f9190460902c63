// The invalidator's hold on its checker: the worker that runs statements again, as their readers.
#pragma once

#include "protocol/messages.hpp"
// The server's headers go last.
#include "invalidator/background.hpp"
#include "pg/channel.hpp"

namespace cachematic::invalidator {

// It is started on demand, and exits when it has been idle for a while.
class Checker {
 public:
  // False for a while after no worker was free.
  bool available(protocol::Instant now) const { return now >= next_try_; }
  // Call while there is work. False if there is no checker and none could be started.
  bool ensure(protocol::Instant now);
  // False if there is no checker, or no room in its queue.
  bool send(pg::Channel& channel, std::initializer_list<std::string_view> job, protocol::Instant now);
  // Rises with each process that is started.
  std::uint64_t generation() const { return generation_; }
  void heard_from() { silent_since_ = 0; }
  void stop();

 private:
  BackgroundWorkerHandle* handle_ = nullptr;
  std::uint64_t generation_ = 0;
  protocol::Instant next_try_ = 0;
  protocol::Instant silent_since_ = 0;  // despite having work
};

}  // namespace cachematic::invalidator
