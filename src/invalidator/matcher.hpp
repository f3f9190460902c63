// Applies decoded commits to the live entries.
#pragma once

#include "invalidator/doubts.hpp"
#include "maintain/maintainer.hpp"

namespace cachematic::invalidator {

class Matcher {
 public:
  Matcher(Recent& recent, Store& store, Doubts& doubts, maintain::Maintainer& maintainer, Evaluator& evaluator,
          pg::Counters& counters)
      : recent_(recent),
        store_(store),
        doubts_(doubts),
        maintainer_(maintainer),
        evaluator_(evaluator),
        counters_(counters) {}

  // Matches all that has been decoded, and keeps recent commits within `budget`. Needs the Evaluator's session.
  // True if some commit changed a table.
  bool catch_up(std::size_t budget);

 private:
  void match_row(const Commit& commit, const RowChange& row);
  void match_whole_tables(const Commit& commit);
  void apply_notice(const Commit& commit);
  void drop_table(const Commit& commit, Oid table, Operation operation);
  // For the advice: see Why.
  bool is_guess(const Read& read, const Change& change);
  static AttrNumber sole_column(const Read& read, const Change& change, const Shape& shape);

  Recent& recent_;
  Store& store_;
  Doubts& doubts_;
  maintain::Maintainer& maintainer_;
  Evaluator& evaluator_;
  pg::Counters& counters_;
  Candidates candidates_;
};

}  // namespace cachematic::invalidator
