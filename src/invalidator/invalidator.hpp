// The invalidator of one database: a loop of rounds, each of which decodes, matches, admits and talks to Redis.
#pragma once

#include "invalidator/barriers.hpp"
#include "invalidator/desk.hpp"
#include "invalidator/matcher.hpp"
#include "invalidator/pace.hpp"

namespace cachematic::invalidator {

class Invalidator final : Decoder::Owner {
 public:
  Invalidator(pg::Database& database, pg::Channel& channel, Oid extension);

  // Returns when the extension is gone, or the database's settings have changed.
  void run();
  // For the end of the process, however it comes.
  void farewell(bool flush);

 private:
  struct Message {
    protocol::Envelope envelope;
    std::vector<char> bytes;  // not metered: a burst of messages has its own share, and must not evict entries
    protocol::Reader body() const {
      return protocol::Reader({bytes.data() + sizeof envelope, bytes.size() - sizeof envelope});
    }
  };

  void match_backlog() override;
  void tick() override;
  void wait(bool misconfigured, const std::string& detail, const char* hint) override;

  bool should_go_on();
  void round();
  // False if it had to leave some.
  bool take_inbox();
  void decode(bool to_the_end);
  template <class Body>
  void in_transaction(Body&& body);
  void match();
  void forget_if_redis_did();
  void handle(const Message& message);
  void talk_to_redis();
  void publish();
  void sleep();

  pg::Database& database_;
  pg::Channel& channel_;
  Budget budget_ = Budget::from_settings();
  redis::Outbox outbox_;
  Evaluator evaluator_;
  Recent recent_{channel_};
  Decoder decoder_{*this, recent_};
  Store store_{outbox_, evaluator_, database_.counters, channel_, budget_.total};
  Admission admission_{decoder_, recent_, store_, evaluator_};
  Checker checker_;
  maintain::Maintainer maintainer_{{channel_, outbox_, evaluator_, recent_, decoder_, store_, admission_, checker_}};
  Desk desk_{channel_, outbox_, store_, admission_, maintainer_, budget_, database_.counters};
  Doubts doubts_{channel_, recent_, store_, admission_, checker_, database_.counters};
  Matcher matcher_{recent_, store_, doubts_, maintainer_, evaluator_, database_.counters};
  Barriers barriers_{database_, channel_, outbox_, doubts_, maintainer_};
  Pace pace_{database_, channel_};
  Sleeper sleeper_{outbox_.fd()};

  Oid extension_;
  core::Vector<Message> inbox_;
  std::size_t inbox_bytes_ = 0;
  core::Vector<protocol::Envelope> syncs_;
  bool decoding_ = false;  // the slot is ready
  std::uint64_t generation_ = 0;
  std::uint32_t requests_seen_, restarts_seen_;
  protocol::Instant ticked_ = 0, extension_checked_ = 0;
};

}  // namespace cachematic::invalidator
