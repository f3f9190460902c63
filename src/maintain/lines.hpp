// The rows of a maintained answer in the query's order. A change moves only the lines that it touches.
#pragma once

#include "maintain/held_rows.hpp"

namespace cachematic::maintain {

// Each row of the first source is loose, shown or hidden. Whoever changes or frees a held row says so first.
class Lines {
 public:
  // A row of the first source, and for a link its target, which is null if the link is.
  using Rows = std::array<HeldRow*, 2>;
  struct Line {
    Rows rows;
    core::String json;  // once it has been needed
  };

  // The row is new or about to change.
  void loosen(HeldRow& row);
  void loosen_links_to(const HeldRow& target);
  void remove(const HeldRow& row);

  std::span<HeldRow* const> loose() const { return loose_; }
  // Places the last loose row. Inside Evaluator::attempt().
  void place(HeldRow* target, const Program& program, Evaluator& evaluator);

  std::span<Line> shown() { return shown_; }
  // The targets of the rows that are not loose, sorted.
  pg::Array<const HeldRow*> targets() const;

 private:
  std::size_t position_of(const Rows& rows, const Program& program, Evaluator& evaluator) const;

  core::Vector<HeldRow*> loose_;
  core::Vector<Line> shown_;
  core::Vector<Rows> hidden_;  // links whose target is absent, or fails its conditions
};

}  // namespace cachematic::maintain
