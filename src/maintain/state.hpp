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
  State(std::shared_ptr<Family> family, Holdings& holdings, Maintained& owner, std::int64_t limit);

  // `complete` says that no other rows match. `totals` stand in for the rows of a count.
  void load(std::string_view rows, bool complete, std::string_view totals);

  Family& family() const { return *family_; }
  const Program& program() const { return family_->program; }
  // A change to the first source.
  Applied apply(const invalidator::Change& change, Evaluator& evaluator);
  // The links whose targets are unknown, each by put_bytes().
  pg::Buffer links_to_fetch();
  // With none to fetch. Nothing if there are too few rows left to tell, or too much to hold.
  std::optional<std::string_view> write(Evaluator& evaluator);
  // The latest commit that has come into the value through a target.
  std::uint64_t target_commit() const { return lines_.target_commit(); }

 private:
  struct Total {
    std::int64_t count;
    core::Vector<char> sum;  // a numeric
  };

  // False if nothing changed.
  bool set_row(std::string_view key, std::string_view tuple);
  void erase_row(HeldRow& row);

  Applied apply_to_rows(const invalidator::Change& change, Evaluator& evaluator);
  Applied apply_to_totals(const invalidator::Change& change, Evaluator& evaluator);
  bool add_to_totals(TupleTableSlot* row, int sign, Evaluator& evaluator);
  void clear_totals();
  bool within_horizon(TupleTableSlot* row, Evaluator& evaluator);
  void trim(Evaluator& evaluator);
  bool write_totals(pg::Buffer& out, Evaluator& evaluator);
  std::string_view json_of(Lines::Line& line, Evaluator& evaluator);

  std::shared_ptr<Family> family_;
  HeldRows rows_;
  Lines lines_;  // none for a count
  std::int64_t limit_;
  bool holds_rows_ = true;
  // For top-K: every matching row that sorts before this one is held. Empty if all are.
  core::Vector<char> horizon_;
  core::Vector<Total> totals_;
};

}  // namespace cachematic::maintain
