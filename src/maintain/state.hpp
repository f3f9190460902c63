// What the invalidator holds of a maintained entry's tables: enough to apply a row change and write the value again.
#pragma once

#include "maintain/lines.hpp"

namespace cachematic::maintain {

enum class Applied : std::uint8_t {
  kNothing,
  kChanged,
  kLost,  // the row images do not suffice, and the entry must be loaded again
};

// All of this works inside Evaluator::attempt(), with the arguments of the entry's read bound. After an ERROR the state
// is of no further use.
class State : public core::Metered {
 public:
  State(std::shared_ptr<const Program> program, Holdings& holdings, Maintained& owner, std::int64_t limit);

  // `complete` says that no other rows match. `totals` stand in for the rows of a count.
  void load(std::string_view rows, bool complete, std::string_view targets, std::string_view totals);
  // The targets of the links that missing_targets() gave.
  void add_targets(std::string_view links, std::string_view targets);

  const Program& program() const { return *program_; }
  Applied apply(int source, const invalidator::Change& change, Evaluator& evaluator);
  // Whether it holds this target, and the row has the same held columns. This needs no arguments bound.
  bool holds_target_as(std::string_view key, const invalidator::Row& row);
  // The links whose targets are not held.
  struct Missing {
    std::string_view link, target_key;
  };
  pg::Array<Missing> missing_targets();
  // Takes a target from a state of the same program, if that holds it.
  bool borrow(std::string_view key, const State& lender);
  // With none missing. Nothing if there are too few rows left to tell.
  std::optional<std::string_view> write(Evaluator& evaluator);

 private:
  struct Total {
    std::int64_t count;
    core::Vector<char> sum;  // a numeric
  };

  // Each is false if nothing changed.
  bool set_row(std::string_view key, std::string_view tuple);
  bool erase_row(std::string_view key);
  bool set_target(std::string_view key, std::string_view tuple);
  bool erase_target(std::string_view key);

  TupleTableSlot* project(int source, const invalidator::Row& row, const HeldRow* held);
  std::optional<std::string_view> target_key(std::string_view link);
  std::string_view key_of(int source, std::string_view row);
  Applied apply_to_rows(const invalidator::Change& change, Evaluator& evaluator);
  Applied apply_to_targets(const invalidator::Change& change);
  Applied apply_to_totals(const invalidator::Change& change, Evaluator& evaluator);
  bool add_to_totals(TupleTableSlot* row, int sign, Evaluator& evaluator);
  void clear_totals();
  bool within_horizon(TupleTableSlot* row, Evaluator& evaluator);
  void place_loose_rows(Evaluator& evaluator);
  void trim(Evaluator& evaluator);
  void forget_unlinked_targets();
  bool write_totals(pg::Buffer& out, Evaluator& evaluator);
  std::string_view json_of(const Lines::Rows& rows, Evaluator& evaluator);

  std::shared_ptr<const Program> program_;
  HeldRows rows_, targets_;
  Lines lines_;  // none for a count
  std::int64_t limit_;
  bool holds_rows_ = true;
  // For top-K: every matching row that sorts before this one is held. Empty if all are.
  core::Vector<char> horizon_;
  core::Vector<Total> totals_;
};

}  // namespace cachematic::maintain
