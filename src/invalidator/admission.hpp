// Admission: a scope's reads join the graph only if no commit that they missed has been matched already.
#pragma once

#include "invalidator/decoder.hpp"
#include "invalidator/submission.hpp"

namespace cachematic::invalidator {

struct Verdict {
  protocol::Refusal refusal = protocol::Refusal::kNone;
  std::uint32_t culprit = 0;  // as in pg::Answer
  std::uint64_t commit = 0;   // the number of the one that overtook it

  bool admitted() const { return refusal == protocol::Refusal::kNone; }
};

// Every decoded commit must have been matched. Needs the Evaluator's session.
class Admission {
 public:
  Admission(Decoder& decoder, Recent& recent, Store& store, Evaluator& evaluator)
      : decoder_(decoder), recent_(recent), store_(store), evaluator_(evaluator) {}

  Verdict judge(Submission& scope);
  // Adds an admitted scope to its entry, which it makes if need be.
  core::Entry& install(Submission& scope, std::uint32_t name);
  // Gives a statement the reads of its admitted recheck in place of its old ones.
  void replace(std::uint32_t statement, Submission& recheck);

 private:
  using Reads = std::span<const Submission::PendingRead>;

  Verdict judge_notices(const Submission& scope);
  Verdict judge_inners(const Submission& scope);
  Verdict judge_reads(Reads reads);
  Verdict judge_rows(const Commit& commit, const core::Map<Oid, core::Vector<const Read*>>& reads);
  core::Map<std::uint32_t, std::uint32_t> install_statements(core::Entry& entry, const Submission& scope);

  Decoder& decoder_;
  Recent& recent_;
  Store& store_;
  Evaluator& evaluator_;
  core::Vector<const Commit*> unseen_;
  std::size_t tests_ = 0;
};

}  // namespace cachematic::invalidator
