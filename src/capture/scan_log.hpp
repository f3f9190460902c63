// The values with which one scan node ran. A run lasts from its first row to its next rescan.
#pragma once

#include "capture/row_log.hpp"

namespace cachematic::capture {

class ScanLog {
 public:
  static ScanLog* open(Workspace& work, const ScanOutline& outline, ScanState* node);

  void before_row() { in_call_ = true; }
  // False if the rest of this run has nothing to tell.
  bool after_row(TupleTableSlot* row);
  void end_run();

  // Narrowings. `last` is empty if the sort reached its end.
  void narrow(int argument, pg::Value key_set) { fixed_[argument] = key_set; }
  void bound(const Target& target, TupleTableSlot* last, const AttrNumber* columns);
  void bound_run(const Target& target, TupleTableSlot* last, const AttrNumber* columns);

  // Adds a read for each run, or one for all if there were many. `repeats_stable` is the plan's.
  void harvest(Scope& scope, uint32 statement, bool repeats_stable);

 private:
  struct Run {
    pg::Value* values;  // by argument; those that differ between runs
    std::size_t first_row;
  };

  void begin_run();
  void evaluate_fixed();
  void distrust_settings(bool repeats_stable);
  NullableDatum evaluate(const Argument& argument, bool& known);
  void stand_in_for_list(int argument, Datum list);
  void set_bound(pg::Value* values, const Target& target, TupleTableSlot* last, const AttrNumber* columns);
  void write(Scope& scope, uint32 statement, const pg::Value* own, std::size_t from, std::size_t to);

  Workspace* work_;
  const ScanOutline* outline_;
  ScanState* node_;
  pg::Value* fixed_;   // by argument; those that hold for every run
  KeyLog* loop_keys_;  // by stand-in
  bool* loop_keys_lost_;
  pg::Array<Run> runs_;
  std::size_t run_count_;  // runs_ has them all only while the two agree
  RowLog rows_;
  bool rows_complete_;  // it has no parameters and once ran to its end, so later runs give nothing new
  bool running_, in_call_;
};

}  // namespace cachematic::capture
