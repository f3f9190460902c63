#include "invalidator/checker.hpp"

#include "pg/guard.hpp"
#include "pg/settings.hpp"

namespace cachematic::invalidator {

bool Checker::ensure(protocol::Instant now) {
  return pg::call([&] {
    if (silent_since_ == 0) silent_since_ = now;
    if (still_running(handle_)) {
      const auto patience = protocol::Instant{pg::settings.hang_timeout_ms} + pg::settings.recheck_timeout_ms;
      if (now - silent_since_ > patience * protocol::kMillisecond) stop();
      return true;
    }
    silent_since_ = now;
    generation_++;
    if (available(now)) handle_ = start_worker("checker", MyDatabaseId);
    if (handle_ == nullptr && available(now)) next_try_ = now + protocol::kSecond;
    return handle_ != nullptr;
  });
}

bool Checker::send(pg::Channel& channel, std::initializer_list<std::string_view> job, protocol::Instant now) {
  if (!ensure(now) || !channel.jobs.push(job)) return false;
  if (const int checker = channel.checker; checker != 0) SetLatch(pg::latch_of(checker - 1));
  return true;
}

void Checker::stop() {
  if (handle_ != nullptr) TerminateBackgroundWorker(handle_);
}

}  // namespace cachematic::invalidator
