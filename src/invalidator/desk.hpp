// Serves the messages of backends: scopes, refusals, reports and requests for a view's rows. It also keeps the entries
// within their ttls and the limits.
#pragma once

#include "invalidator/admission.hpp"
#include "invalidator/configuration.hpp"
#include "maintain/maintainer.hpp"

namespace cachematic::invalidator {

// All of these need the Evaluator's session, except while there are no entries and `admitting` is false.
class Desk {
 public:
  Desk(pg::Channel& channel, redis::Outbox& outbox, Store& store, Admission& admission,
       maintain::Maintainer& maintainer, const Budget& budget, pg::Counters& counters)
      : channel_(channel),
        outbox_(outbox),
        store_(store),
        admission_(admission),
        maintainer_(maintainer),
        budget_(budget),
        counters_(counters) {}

  void take_scope(const protocol::Envelope& envelope, protocol::Reader message, bool admitting);
  void take_refusal(protocol::Reader message);
  void take_reports(protocol::Reader message);
  void serve_page(const protocol::Envelope& envelope, protocol::Reader message);

  // Drops the entries whose time has come, and evicts until all limits hold.
  void expire_and_evict();
  protocol::Instant next_expiry() const;
  bool over_limits() const { return core::metered_bytes > budget_.metered || store_.over_quota(); }
  // Whether many small entries would be admitted without an eviction.
  bool has_room() const;

 private:
  Verdict admit(Submission& scope, std::uint32_t name);
  void drop_refused(std::string_view key);

  pg::Channel& channel_;
  redis::Outbox& outbox_;
  Store& store_;
  Admission& admission_;
  maintain::Maintainer& maintainer_;
  const Budget& budget_;
  pg::Counters& counters_;
  core::Vector<Oid> tables_;
};

}  // namespace cachematic::invalidator
