// The rows of a maintained answer in the query's order. A change moves only the lines that it touches.
#pragma once

#include "maintain/held_rows.hpp"

namespace cachematic::maintain {

// Each held row is loose, shown or hidden. Whoever changes or frees one says so first. A target changes unannounced,
// and its lines notice by its version.
class Lines {
 public:
  struct Line {
    HeldRow* row;
    Target* target;  // the row's, as it was placed
    std::uint64_t version;
    core::Vector<char> json;  // once it has been needed
  };

  // The row is new or about to change.
  void loosen(HeldRow& row);
  void loosen_outdated_links();
  void remove(const HeldRow& row);

  std::span<HeldRow* const> loose() const { return loose_; }
  // Inside Evaluator::attempt(), with no link outdated and no target unknown.
  void place_loose_rows(const Program& program, Evaluator& evaluator);

  std::span<Line> shown() { return shown_; }
  // The latest commit that changed a target that has been placed.
  std::uint64_t target_commit() const { return target_commit_; }
  // With no row loose.
  bool targets_exceed(std::size_t bytes) const;

 private:
  std::size_t position_of(const HeldRow& row, const Program& program, Evaluator& evaluator) const;

  core::Vector<HeldRow*> loose_;
  core::Vector<Line> shown_;
  core::Vector<Line> hidden_;  // links whose target is absent, or fails its conditions
  std::uint64_t target_commit_ = 0;
};

}  // namespace cachematic::maintain
