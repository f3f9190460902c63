// The dynamic shared memory of one invalidator. Each new invalidator makes its own, so nothing in it is left over.
#pragma once

#include "protocol/hash.hpp"
#include "protocol/messages.hpp"
#include "protocol/ring.hpp"
// The server's headers go last.
#include "pg/compat.hpp"

namespace cachematic::pg {

constexpr std::size_t kInboxBytes = std::size_t{2} << 20U;
constexpr std::size_t kJobBytes = std::size_t{256} << 10U;

struct Answer {
  protocol::Refusal refusal;
  // The table that overtook the scope, or which of its inner entries is gone.
  std::uint32_t culprit;
  protocol::Ticket issued;
};

// One backend's place for the answer to its latest request.
class Mailbox {
 public:
  void expect(std::uint32_t request) { state_ = std::uint64_t{request} << 1U; }
  bool expects(std::uint32_t request) const { return state_ == std::uint64_t{request} << 1U; }
  bool answered() const { return (state_ & 1U) != 0; }
  const Answer& answer() const { return answer_; }

  // Does nothing if the backend has moved on.
  void deliver(const protocol::Envelope& envelope, const Answer& answer) {
    std::uint64_t open = std::uint64_t{envelope.request} << 1U;
    if (envelope.request == 0 || state_ != open) return;
    answer_ = answer;
    if (state_.compare_exchange_strong(open, open | 1U) && waiting) SetLatch(latch_of(envelope.sender));
  }

  std::atomic<bool> waiting;

 private:
  std::atomic<std::uint64_t> state_;
  Answer answer_;
};

struct Channel {
  static constexpr std::size_t kTableBuckets = 1024;
  static std::size_t bucket(Oid table) { return table % kTableBuckets; }
  static std::size_t size() { return sizeof(Channel) + MaxBackends * sizeof(Mailbox); }
  Mailbox& mailbox(int number) { return reinterpret_cast<Mailbox*>(this + 1)[number]; }

  Oid database;
  LWLock inbox_lock;  // among the producers
  protocol::Ring<kInboxBytes> inbox;
  protocol::Ring<kJobBytes> jobs;  // from the invalidator to its checker
  std::atomic<int> checker;        // 1 + its PGPROC, or 0
  std::atomic<std::uint32_t> requests;
  std::atomic<bool> lost_drop;  // a backend found no room to send one, so a flush is due

  // The rest is written by the invalidator alone.
  alignas(64) std::atomic<protocol::Ticket> issued, confirmed;
  std::atomic<protocol::Instant> drained;  // when it last emptied the inbox
  std::atomic<bool> wake_on_scope;         // false while it polls
  std::atomic<bool> has_room;              // a small entry would be admitted without an eviction

  // By fingerprint: statements whose text it has.
  std::array<std::atomic<std::uint64_t>, 4096> known_statements;
  std::atomic<std::uint64_t>& known(std::uint64_t fingerprint) {
    return known_statements[fingerprint % known_statements.size()];
  }
  // By the key's hash: how many keys are maintained.
  std::array<std::atomic<std::uint32_t>, 16384> maintained_keys;
  std::atomic<std::uint32_t>& maintained(std::string_view key) {
    return maintained_keys[protocol::hash(key) % maintained_keys.size()];
  }

  // Decoded commits are numbered. These let a backend see that none can have overtaken its scope.
  std::atomic<std::uint64_t> settled;  // every new snapshot sees the commits up to this
  std::atomic<std::uint64_t> last_notice;
  std::array<std::atomic<std::uint64_t>, kTableBuckets> last_change;
};

}  // namespace cachematic::pg
