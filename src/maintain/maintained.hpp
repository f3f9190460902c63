// One maintained entry in the invalidator.
#pragma once

#include "core/graph.hpp"
// The server's headers go last.
#include "maintain/state.hpp"

namespace cachematic::maintain {

struct Maintained : core::Metered {
  // From which commit on, and since when, something has not been taken in.
  struct Behind {
    std::uint64_t commit;
    protocol::Instant since;
  };
  struct Draft {
    core::String value;
    std::uint64_t commit;  // it is published once the commits up to this are visible
  };
  struct Counts {
    std::int64_t queries, fetches, patches, writes;
  };

  core::String key;
  std::size_t slot = 0;
  core::Entry* entry = nullptr;  // null until it is loaded
  std::unique_ptr<State> state;  // null if it must be loaded, as a query that is run again always must
  Method method = Method::kUnknown;

  std::optional<Behind> undrafted;  // the state's or tables' changes that are in no draft
  std::optional<Draft> draft;
  std::uint64_t last_commit = 0;  // that changed the state
  // Barriers from that commit on wait for it. Once it is late, its value is dropped and they wait no more.
  std::optional<Behind> holding;
  bool late = false;
  std::optional<std::uint64_t> published;  // the hash of the value that Redis has

  std::uint64_t job = 0;  // the one with the checker
  protocol::Instant job_deadline = 0;
  std::uint64_t job_checker = 0;
  core::String fetching;             // the links that it is for
  bool run_as_it_is = false;         // applying rows failed, and only the query can say why
  int tries = 0;                     // the loads and fetches since the last draft
  protocol::Instant not_before = 0;  // to gather a burst into one write
  protocol::Instant retry_at = 0;    // after a failure
  protocol::Instant due = protocol::kNever;
  int failures = 0;

  core::String error;
  Counts counts{};
};

}  // namespace cachematic::maintain
